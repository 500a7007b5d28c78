use std::{
    cell::RefCell,
    collections::BTreeMap,
    fs,
    os::unix::fs::{PermissionsExt, symlink},
    path::Path,
};

use redistinto_proto::{Code, Error};
use redistinto_store::{Entry, Geometry, Policy, Store, Timestamp, Value};
use tempfile::{TempDir, tempdir};

use super::folder::Mount;
use crate::{
    disk::{Disk, Local},
    persistence::batch,
};

/// A key, and its value or `None` if its file is to go.
type Change<'a> = (&'a [u8], Option<Value<'a>>);

const NOW: Timestamp = Timestamp(1000);
const ROOMY: Geometry = Geometry {
    entries: 256,
    entry_size: 8,
    max_key_length: 250,
};

/// Bytes, deadline and pin by key.
type Contents = BTreeMap<Vec<u8>, (Vec<u8>, Option<u64>, bool)>;

fn value(bytes: &[u8], deadline: Option<u64>, pinned: bool) -> Option<Value<'_>> {
    Some(Value {
        bytes,
        deadline: deadline.map(Timestamp),
        pinned,
    })
}

fn plain(bytes: &[u8]) -> Option<Value<'_>> {
    value(bytes, None, false)
}

fn lock(root: &Path) -> Result<Mount, Error> {
    Mount::open(&Disk::new(Local), root, 1)
}

fn open(root: &Path, geometry: Geometry) -> (Mount, Store) {
    let mut mount = lock(root).unwrap();
    let mut store = Store::new(geometry, Policy::default(), 0).unwrap();
    assert!(
        mount
            .reload(&mut store, 1 << 20, NOW, &())
            .unwrap()
            .is_some()
    );
    (mount, store)
}

fn contents(store: &Store) -> Contents {
    let describe = |slot| {
        let (mut key, value) = (vec![], store.value(slot));
        store.append_key(slot, &mut key);
        (
            key,
            (
                value.bytes.to_vec(),
                value.deadline.map(|deadline| deadline.0),
                value.pinned,
            ),
        )
    };
    store.values_from(Entry(0)).map(describe).collect()
}

fn reloaded(root: &Path) -> Contents {
    contents(&open(root, ROOMY).1)
}

fn expected(changes: &[Change<'_>]) -> Contents {
    let describe = |&(key, value): &Change<'_>| {
        value.map(|value| {
            (
                key.to_vec(),
                (
                    value.bytes.to_vec(),
                    value.deadline.map(|deadline| deadline.0),
                    value.pinned,
                ),
            )
        })
    };
    changes.iter().filter_map(describe).collect()
}

fn commit(mount: &mut Mount, changes: &[Change<'_>]) {
    commit_pacing(mount, changes, || {});
}

fn commit_pacing(mount: &mut Mount, changes: &[Change<'_>], pace: impl Fn()) {
    let changes = changes.iter().map(|&(key, value)| batch::Change {
        key,
        value,
        version: 1,
        clears: value.is_none(),
    });
    let outcomes = mount.commit(&changes.collect::<Vec<_>>(), pace);
    outcomes.into_iter().for_each(Result::unwrap);
}

fn names_in(folder: &Path) -> Vec<String> {
    Disk::new(Local)
        .list(folder)
        .unwrap()
        .names()
        .map(|name| String::from_utf8_lossy(name).into())
        .collect()
}

fn copy_of(folder: &Path) -> TempDir {
    fn copy(from: &Path, to: &Path) {
        for item in fs::read_dir(from).unwrap().map(Result::unwrap) {
            let target = to.join(item.file_name());
            if item.path().is_dir() {
                fs::create_dir(&target).unwrap();
                copy(&item.path(), &target);
            } else {
                fs::copy(item.path(), target).unwrap();
            }
        }
    }
    let copied = tempdir().unwrap();
    copy(folder, copied.path());
    copied
}

#[test]
fn awkward_keys_round_trip_and_stay_inside() {
    let mut keys: Vec<Vec<u8>> = [
        "a:b",
        "../up",
        "a/b",
        ".",
        "..",
        ".redistinto",
        "100%",
        "%2F",
        "%%",
        "-x.tmp",
        "",
        "K",
        "k",
        "\0\n",
    ]
    .map(Vec::from)
    .into();
    keys.extend(["/".repeat(40), "🦀".repeat(40), "🦀".repeat(250)].map(Vec::from));
    keys.push(vec![0xff, 0xfe]);
    for folds_case in [false, true] {
        let outer = tempdir().unwrap();
        let root = outer.path().join("mount");
        let (mut mount, _) = open(&root, ROOMY);
        mount.paths.names.folds_case = folds_case;
        let changes: Vec<Change<'_>> = keys
            .iter()
            .map(|key| (&key[..], plain(&key[..key.len().min(9)])))
            .collect();
        commit(&mut mount, &changes);
        drop(mount);
        assert_eq!(fs::read(root.join("a:b")).unwrap(), b"a:b");
        assert_eq!(fs::read_dir(outer.path()).unwrap().count(), 1);
        assert_eq!(fs::metadata(&root).unwrap().permissions().mode() & 0o077, 0);

        let (mut mount, store) = open(&root, ROOMY);
        assert_eq!(contents(&store), expected(&changes));
        commit(
            &mut mount,
            &keys.iter().map(|key| (&key[..], None)).collect::<Vec<_>>(),
        );
        assert_eq!(
            (names_in(&root), names_in(&mount.paths.keys)),
            (vec![], vec![])
        );
    }
}

#[test]
fn a_crash_between_any_two_files_leaves_each_key_whole_with_its_own_attributes() {
    let long = "x".repeat(250).replace("xx", "ñ/");
    let before: [Change<'_>; 6] = [
        (b"gains", plain(b"old")),
        (b"loses", value(b"old", Some(5000), true)),
        (b"same bytes", value(b"same", Some(5000), false)),
        (b"removed", value(b"old", None, true)),
        (b"added", None),
        (long.as_bytes(), plain(b"old")),
    ];
    let mut after = before;
    let values = [
        value(b"new", Some(7000), false),
        plain(b"new"),
        plain(b"same"),
        None,
        plain(b"new"),
        plain(b"new"),
    ];
    after
        .iter_mut()
        .zip(values)
        .for_each(|(change, value)| change.1 = value);

    let folder = tempdir().unwrap();
    let (mut mount, _) = open(folder.path(), ROOMY);
    commit(&mut mount, &before);
    let crashes = RefCell::new(vec![]);
    commit_pacing(&mut mount, &after, || {
        crashes.borrow_mut().push(copy_of(folder.path()))
    });
    drop(mount);

    let (old, new) = (expected(&before), expected(&after));
    assert_eq!(crashes.borrow().len(), 3 * after.len());
    for crash in crashes.take() {
        let found = reloaded(crash.path());
        for (key, _) in after {
            assert!(
                [old.get(key), new.get(key)].contains(&found.get(key)),
                "{found:?}"
            );
        }
        assert_eq!(reloaded(crash.path()), found);
    }
    assert_eq!(reloaded(folder.path()), new);
}

#[test]
fn the_attribute_log_stays_short_and_expired_files_go() {
    let folder = tempdir().unwrap();
    let (mut mount, _) = open(folder.path(), ROOMY);
    let kept: [Change<'_>; 1] = [(b"pinned", value(b"v", None, true))];
    commit(
        &mut mount,
        &[kept[0], (b"expired", value(b"v", Some(NOW.0), false))],
    );
    let churn: Vec<String> = (0..5000).map(|number| number.to_string()).collect();
    let removals: Vec<_> = churn.iter().map(|key| (key.as_bytes(), None)).collect();
    commit(&mut mount, &removals);
    assert!(fs::metadata(&mount.attributes.files()[0]).unwrap().len() < 100);
    drop(mount);
    assert_eq!(reloaded(folder.path()), expected(&kept));
    assert_eq!(names_in(folder.path()), ["pinned"]);
}

#[test]
fn files_load_in_name_order_and_the_rest_is_set_aside() {
    let folder = tempdir().unwrap();
    let root = folder.path();
    for (name, content) in [
        ("c", "too long now"),
        ("a", "first\n"),
        ("b", ""),
        ("d", "x"),
        ("longer than the limit", "x"),
    ] {
        fs::write(root.join(name), content).unwrap();
    }
    let (mut mount, store) = open(
        root,
        Geometry {
            entries: 3,
            entry_size: 8,
            max_key_length: 10,
        },
    );
    let order: Vec<_> = store
        .values_from(Entry(0))
        .map(|slot| store.value(slot).bytes)
        .collect();
    assert_eq!(order, [&b"first\n"[..], b"", b"x"]);
    assert_eq!(
        names_in(&root.join(".redistinto/set-aside/1")),
        ["c", "longer than the limit"]
    );

    commit(&mut mount, &[(b"a", plain(b"overwritten")), (b"b", None)]);
    assert_eq!(names_in(&root.join(".redistinto/originals")).len(), 5);
    assert_eq!(
        fs::read(root.join(".redistinto/originals/a")).unwrap(),
        b"first\n"
    );
}

#[test]
fn a_hand_placed_name_that_we_would_escape_is_its_own_key() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("%%x y"), "hand").unwrap();
    let (mut mount, store) = open(folder.path(), ROOMY);
    assert_eq!(contents(&store), expected(&[(b"%%x y", plain(b"hand"))]));
    commit(&mut mount, &[(b"%%x y", None)]);
    assert!(names_in(folder.path()).is_empty());
}

#[test]
fn folders_and_links_are_never_touched() {
    let folder = tempdir().unwrap();
    let (root, outside) = (folder.path().join("mount"), folder.path().join("outside"));
    fs::create_dir_all(root.join("folder")).unwrap();
    fs::write(&outside, "precious").unwrap();
    symlink(&outside, root.join("link")).unwrap();

    let (mut mount, store) = open(&root, ROOMY);
    assert!(contents(&store).is_empty());
    let changes: [Change<'_>; 2] = [(b"folder", plain(b"1")), (b"link", plain(b"2"))];
    commit(&mut mount, &[(b"link", None), changes[0], changes[1]]);
    drop(mount);
    let (mut mount, store) = open(&root, ROOMY);
    assert_eq!(contents(&store), expected(&changes));

    commit(&mut mount, &[(b"folder", None), (b"link", None)]);
    assert!(
        names_in(&root).is_empty()
            && root.join("folder").is_dir()
            && root.join("link").is_symlink()
    );
    assert_eq!(fs::read(outside).unwrap(), b"precious");
}

#[test]
fn a_second_instance_a_future_format_and_a_damaged_one_are_refused() {
    let folder = tempdir().unwrap();
    let refusal = || lock(folder.path()).err().unwrap();
    let (mut mount, _) = open(folder.path(), ROOMY);
    commit(&mut mount, &[(b"key", plain(b"value"))]);
    assert_eq!(refusal().code, Code::Busy);
    drop(mount);

    for (format, cause) in [("3\n", "format version 3"), ("\0\0", "damaged")] {
        fs::write(folder.path().join(".redistinto/format"), format).unwrap();
        assert!(refusal().message.contains(cause));
        assert_eq!(names_in(folder.path()), ["key"]);
    }
    let not_a_folder = lock(&folder.path().join("key")).err().unwrap();
    assert!(not_a_folder.message.contains("is not a folder"));
}

#[test]
fn damage_to_the_log_or_to_a_key_costs_no_value() {
    let (folder, long) = (tempdir().unwrap(), "/".repeat(100));
    let (mut mount, _) = open(folder.path(), ROOMY);
    commit(
        &mut mount,
        &[
            (b"a", value(b"1", None, true)),
            (b"b", value(b"2", None, true)),
            (long.as_bytes(), plain(b"3")),
        ],
    );
    let mut log = fs::read(&mount.attributes.files()[0]).unwrap();
    log[10] ^= 1;
    fs::write(&mount.attributes.files()[0], &log).unwrap();
    let hashed = names_in(&mount.paths.keys).remove(0);
    fs::write(mount.paths.keys.join(&hashed), "garbage").unwrap();
    drop(mount);

    assert_eq!(
        reloaded(folder.path()),
        expected(&[(b"a", plain(b"1")), (b"b", value(b"2", None, true))])
    );
    let shelf = folder.path().join(".redistinto/set-aside/1");
    assert_eq!(fs::read(shelf.join(hashed)).unwrap(), b"3");
    assert_eq!(fs::read(shelf.join(".redistinto/attributes")).unwrap(), log);
}

#[test]
fn format_version_1_still_loads() {
    let fixture = copy_of(Path::new("tests/fixtures/mount-v1"));
    let long = "/".repeat(100);
    let changes: [Change<'_>; 5] = [
        (b"plain", plain(b"just a value")),
        (b"pinned", value(b"kept", None, true)),
        (
            b"expiring",
            value(b"until 2100", Some(4_102_444_800_000), false),
        ),
        (b"a/b", plain(b"escaped")),
        (long.as_bytes(), plain(b"hashed")),
    ];
    assert_eq!(reloaded(fixture.path()), expected(&changes));
    assert_eq!(lock(fixture.path()).unwrap().id(), 0x00c0_ffee_00c0_ffee);
}
