//! The dashboard, in a real browser.

use serde_json::json;

use super::{
    CLIENT_TOKEN, OPERATOR_TOKEN,
    browser::{Browser, ENTER, RIGHT},
    with_tokens,
};
use crate::harness::{Cluster, Resp, wait_until};

const MARKUP: &str = "<img src=x onerror=alert(1)>";

/// Waits until a value is drawn with this description, which is also what a screen reader says.
#[track_caller]
fn wait_for_value(browser: &Browser, description: &str) {
    let query = format!("document.querySelector('.value:enabled[aria-label=\"{description}\"]')");
    wait_until(description, || !browser.evaluate(&query).is_null());
}

#[test]
fn the_map_follows_the_store_and_markup_stays_text() {
    let Some(browser) = Browser::start() else {
        return;
    };
    let cluster = Cluster::start("--entries 8 --entry-size 10", &[""]);
    let mut resp = Resp::connect(cluster.resp);
    resp.run("SET first 1");
    resp.call(&["SET", MARKUP, MARKUP]).unwrap();
    cluster.ok(&format!("admin block '{MARKUP}'"));
    browser.open(cluster.http);
    let placed = |first| format!("{MARKUP}: 28 bytes in 3 entries from {first}, 2 unused");
    wait_for_value(&browser, &placed(1));
    browser.wait_for_text("#locks", MARKUP);
    browser.click(".value[title^='<img']");
    browser.wait_for_text("#found pre", MARKUP);

    resp.run("DEL first");
    browser.wait_for_text(".figures", "5 free in 2 holes");
    browser.click("#compact");
    browser.wait_for_text("#notice", "moved 1 value");
    wait_for_value(&browser, &placed(0));

    resp.run("SET a 1; SET b 1; SET c 1; SET d 1; SET e 1; SET newcomer 1");
    wait_for_value(&browser, "newcomer: 1 byte in 1 entry from 3, 9 unused");
    browser.wait_for_text(".figures", "1 replacement");
    let pointer = browser.evaluate("document.querySelector('.cell.pointer').dataset.entry");
    assert_eq!(pointer, "4");
    browser.click("#dump");
    browser.wait_for_text("#notice", "Dumped");
    browser.wait_for_text("#charts", "ops/s");

    browser.resize(360);
    let overflow = "document.documentElement.scrollWidth > document.documentElement.clientWidth";
    wait_until("a page that fits", || browser.evaluate(overflow) == false);
    assert_eq!(
        browser.evaluate("document.querySelector('main img')"),
        json!(null)
    );
    assert_eq!(json!(browser.complaints()), json!([]));
}

#[test]
fn scripts_are_run_paused_unblocked_and_killed() {
    let Some(browser) = Browser::start() else {
        return;
    };
    let cluster = Cluster::start("--entries 8 --blocked-keys gate --on-deadlock wait", &[""]);
    browser.open(cluster.http);
    browser.fill("#script", "GET a\nSTOR a");
    browser.click("#run");
    browser.wait_for_text("#transcript", "syntax: line 2");

    browser.fill(
        "#script",
        &format!("GET a\nSET a {MARKUP}\nGET gate\nGET b"),
    );
    browser.click("#run");
    browser.wait_for_text("#transcript", "GET gate waits for the operator");
    assert!(browser.text("#transcript").contains(MARKUP));
    cluster.sandbox.write("rival.esi", "GET b\nGET a");
    let mut rival = cluster.spawn("run rival.esi");
    browser.wait_for_text("#locks", "held by #1; first in line: #2");
    browser.click("[title='Unblock gate']");
    browser.wait_for_text("#deadlocks", "#1 → #2 → #1");
    browser.click("[title='Kill script 2']");
    rival.wait().exited(1);
    browser.wait_for_text("#transcript", "Finished");

    browser.click("#pause");
    browser.wait_for_text("#scheduler", "paused");
    browser.click("#run");
    browser.wait_for_text("#transcript", "#3 has arrived");
    browser.click("#stop");
    cluster.wait_for_script("dashboard", "aborted");
    browser.click("#pause");
    browser.wait_for_text("#pause", "Pause");
    assert_eq!(json!(browser.complaints()), json!([]));
}

#[test]
fn a_million_entries_are_summarised_and_zoomed_by_keyboard() {
    let Some(browser) = Browser::start() else {
        return;
    };
    let cluster = Cluster::start("--entry-size 1", &[""]);
    let mut resp = Resp::connect(cluster.resp);
    resp.run(&format!("SET long {}; SET needle !", "x".repeat(4100)));
    browser.open(cluster.http);
    browser.wait_for_text(".instance", "Entries 0 to 1,048,575");
    browser.press(".slices", RIGHT);
    browser.wait_for_text(".summary", "5 of the 4,096 entries from 4,096");
    for last in ["36,863", "5,119", "4,159"] {
        browser.press(".slices", ENTER);
        browser.wait_for_text(".instance", &format!(" to {last}"));
    }
    wait_for_value(&browser, "needle: 1 byte in 1 entry from 4,100, 0 unused");
    browser.press("[title='Show all entries']", ENTER);
    browser.wait_for_text(".instance", "Entries 0 to 1,048,575");
    let elements = browser.evaluate("document.querySelectorAll('*').length");
    assert!(elements.as_u64().unwrap() < 1000);
    assert_eq!(json!(browser.complaints()), json!([]));
}

#[test]
fn it_tells_of_no_instances_a_down_one_and_a_lost_coordinator() {
    let Some(browser) = Browser::start() else {
        return;
    };
    let mut cluster = Cluster::start("--entries 8", &[]);
    browser.open(cluster.http);
    browser.wait_for_text("#maps", "No instance has joined yet");
    browser.click("#compact");
    browser.wait_for_text("#notice", "no_instances");
    cluster.spawn_instance("a", "");
    browser.wait_for_text(".instance .badge", "up");
    cluster.instance("a").kill();
    browser.wait_for_text(".instance", "It is down");

    cluster.coordinator.kill();
    browser.wait_for_text("#link", "Disconnected");
    assert_eq!(
        browser.evaluate("document.querySelector('#dump').disabled"),
        true
    );
    cluster.restart_coordinator();
    browser.wait_for_text("#link", "Live");
    assert_eq!(json!(browser.complaints()), json!([]));
}

#[test]
fn it_asks_for_a_token_and_only_the_operators_works_the_buttons() {
    let Some(browser) = Browser::start() else {
        return;
    };
    let cluster = with_tokens();
    cluster.ok("set private 1");
    browser.open(cluster.http);
    browser.fill("#token", &format!("wrong{ENTER}"));
    browser.wait_for_text("#trouble", "neither");
    assert!(!browser.text("body").contains("private"));

    browser.fill("#token", &format!("{CLIENT_TOKEN}{ENTER}"));
    browser.wait_for_text(".entries", "private");
    assert_eq!(
        browser.evaluate("document.querySelector('#pause').disabled"),
        true
    );

    browser.click("#change-token");
    browser.fill("#token", &format!("{OPERATOR_TOKEN}{ENTER}"));
    browser.click("#pause");
    browser.wait_for_text("#scheduler", "paused");
}

#[test]
fn it_explains_statements_steps_and_shows_the_latest_victims() {
    let Some(browser) = Browser::start() else {
        return;
    };
    let cluster = Cluster::start("--entries 2 --entry-size 10 --scheduler sjf", &[""]);
    let mut resp = Resp::connect(cluster.resp);
    resp.call(&["MSET", MARKUP, "1", "second", "2"]).unwrap();
    browser.open(cluster.http);
    browser.wait_for_text("#how-to-step", "press Pause scripts");
    assert_eq!(
        browser.evaluate("document.querySelector('#step').disabled"),
        true
    );
    browser.click("#pause");
    browser.wait_for_text("#how-to-step", "Step runs one statement");
    browser.click("#step");
    browser.wait_for_text("#stepped", "no script has a statement to run");

    browser.fill("#script", "GET k\nSET k 3\nSTORE k");
    browser.click("#run");
    browser.wait_for_text("#transcript", "has arrived");
    browser.click("#step");
    browser.wait_for_text("#stepped", "script 1 (dashboard): estimate 5");
    browser.click("#step");
    let reason = format!("replaces: '{MARKUP}' at entry 0, because circular takes the first");
    browser.wait_for_text("#stepped", &reason);
    browser.wait_for_text("#transcript", &reason);
    browser.wait_for_text(".figures", "▼ 1 is the pointer");
    assert!(!browser.text("#transcript").contains("STORE"));

    resp.run("SET another 4");
    let victims = "[...document.querySelectorAll('.victims code')].map((key) => key.textContent)";
    wait_until("the victims", || {
        browser.evaluate(victims) == json!(["second", MARKUP])
    });
    assert_eq!(
        browser.evaluate("document.querySelector('main img')"),
        json!(null)
    );
    assert_eq!(json!(browser.complaints()), json!([]));
}
