//! A crate's modules, and where the names in them lead.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use syn::{Item, visit::Visit};

use crate::mentions::{Import, Mentions, Name, head, is_for_tests};

/// Globs may import each other, so a search needs an end.
const MAX_HOPS: usize = 8;

pub struct Module {
    pub file: PathBuf,
    pub mentions: Mentions,
    defined: BTreeSet<String>,
}

/// The modules by their paths. The root's is empty.
#[derive(Default)]
pub struct Tree(pub BTreeMap<Name, Module>);

/// What a path names, once imports and re-exports have been followed.
pub enum Target {
    Module(Name),
    /// An item that this module defines.
    Item(Name),
    /// A full path in another crate, or a local variable.
    Foreign(Name),
}

type Read<'a> = &'a dyn Fn(&Path) -> Option<String>;

fn parse(file: &Path, read: Read) -> Option<Vec<Item>> {
    let parsed = syn::parse_file(&read(file)?);
    Some((parsed.unwrap_or_else(|error| panic!("{}: {error}", file.display()))).items)
}

impl Tree {
    pub fn read(root: &Path, read: Read) -> Self {
        let (mut tree, items) = (Self::default(), parse(root, read).unwrap());
        tree.add(Name::new(), root, root.parent().unwrap(), &items, read);
        tree
    }

    fn add(&mut self, name: Name, file: &Path, folder: &Path, items: &[Item], read: Read) {
        let module = Module {
            file: file.into(),
            mentions: Mentions::default(),
            defined: BTreeSet::new(),
        };
        self.0.insert(name.clone(), module);
        for item in items.iter().filter(|item| !is_for_tests(head(item).0)) {
            let Item::Mod(child) = item else {
                self.add_item(&name, item);
                continue;
            };
            let folder = folder.join(child.ident.to_string());
            let files = [folder.with_extension("rs"), folder.join("mod.rs")];
            let (file, items) = match &child.content {
                Some((_, items)) => (file, items.clone()),
                None => (files.iter())
                    .find_map(|file| Some((&**file, parse(file, read)?)))
                    .unwrap_or_else(|| panic!("no file has the module {}", folder.display())),
            };
            let name = [&name[..], &[child.ident.to_string()]].concat();
            self.add(name, file, &folder, &items, read);
        }
    }

    fn add_item(&mut self, name: &Name, item: &Item) {
        let (module, (attributes, defined)) = (self.0.get_mut(name).unwrap(), head(item));
        module.mentions.visit_item(item);
        let Some(alias) = defined else { return };
        module.defined.insert(alias.clone());
        if !name.is_empty() && (attributes.iter()).any(|a| a.path().is_ident("macro_export")) {
            let root = self.0.get_mut(&Name::new()).unwrap();
            root.mentions.imports.push(Import {
                path: [&name[..], std::slice::from_ref(&alias)].concat(),
                alias,
                is_export: true,
            });
        }
    }

    pub fn resolve(&self, from: &[String], path: &[String]) -> Target {
        (self.follow(from, path, MAX_HOPS)).unwrap_or_else(|| Target::Foreign(path.into()))
    }

    /// `None` if the module does not know the path's first segment.
    fn follow(&self, from: &[String], path: &[String], hops: usize) -> Option<Target> {
        let [first, rest @ ..] = path else {
            return Some(Target::Module(from.into()));
        };
        // A macro may have defined what a module seems to lack.
        let enter = |module: &[String]| {
            (self.follow(module, rest, hops)).or_else(|| Some(Target::Item(module.into())))
        };
        let (module, child) = (&self.0[from], [from, &path[..1]].concat());
        match first.as_str() {
            "crate" => return enter(&[]),
            "self" => return enter(from),
            "super" => return enter(from.split_last()?.1),
            _ if self.0.contains_key(&child) => return enter(&child),
            _ if module.defined.contains(first) => return Some(Target::Item(from.into())),
            _ => {}
        }
        let (hops, imports) = (hops.checked_sub(1)?, &module.mentions.imports);
        if let Some(import) = imports.iter().find(|import| import.alias == *first) {
            let path = [&import.path, rest].concat();
            let found = (import.path[0] != *first).then(|| self.follow(from, &path, hops));
            return found.flatten().or(Some(Target::Foreign(path)));
        }
        let mut globs = imports.iter().filter(|import| import.alias == "*");
        // Deep searches through globs would multiply, and one that is two deep is rare already.
        let hops = hops.min(3);
        globs.find_map(|glob| match self.follow(from, &glob.path, hops)? {
            Target::Module(source) => self.follow(&source, path, hops),
            _ => None,
        })
    }
}
