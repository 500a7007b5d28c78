//! Headless Chromium, driven over WebDriver as a user would drive it.

use std::{
    net::SocketAddr,
    os::unix::process::CommandExt,
    sync::{Mutex, MutexGuard, PoisonError},
};

use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::{Value, json};

use super::{JSON, ask};
use crate::harness::{Process, Sandbox, require, wait_for, wait_until};

pub const ENTER: &str = "\u{e007}";
pub const RIGHT: &str = "\u{e014}";

/// It resolves no name, so it can reach nothing but the addresses that it is given.
const FLAGS: [&str; 8] = [
    "--headless",
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*",
];

pub struct Browser {
    driver: Process,
    address: String,
    session: String,
    _sandbox: Sandbox,
    /// One browser is load enough for a small machine.
    _turn: MutexGuard<'static, ()>,
}

impl Browser {
    /// `None` if it is not installed, and the test is to skip.
    pub fn start() -> Option<Self> {
        static TURN: Mutex<()> = Mutex::new(());
        if !require("chromium") || !require("chromedriver") {
            return None;
        }
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let sandbox = Sandbox::new();
        let mut command = sandbox.program("chromedriver", "--port=0");
        command.env("HOME", sandbox.path(""));
        command.env("TMPDIR", sandbox.path("")).process_group(0);
        let driver = sandbox.start(&mut command);
        let port = wait_for("chromedriver's port", || {
            let said = driver.stdout();
            let (_, rest) = said.split_once("successfully on port ")?;
            Some(rest.split_once('.')?.0.to_owned())
        });
        let mut browser = Self {
            driver,
            address: format!("127.0.0.1:{port}"),
            session: String::new(),
            _sandbox: sandbox,
            _turn: turn,
        };
        let wanted = json!({
            "goog:chromeOptions": {"args": FLAGS},
            "goog:loggingPrefs": {"browser": "SEVERE"},
        });
        let session = browser.command("", json!({"capabilities": {"alwaysMatch": wanted}}));
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        browser.resize(1300);
        Some(browser)
    }

    fn attempt(&self, path: &str, body: Value) -> Result<Value, String> {
        let request = format!("POST /session{}{path}", self.session);
        let answer = ask(&self.address, &request, &[JSON], &body.to_string());
        assert!(!answer.body.contains("unexpected alert"), "markup ran");
        match answer.status {
            200 => Ok(answer.json()["value"].take()),
            _ => Err(answer.body),
        }
    }

    #[track_caller]
    fn command(&self, path: &str, body: Value) -> Value {
        self.attempt(path, body).unwrap()
    }

    pub fn open(&self, address: SocketAddr) {
        self.command("/url", json!({"url": format!("http://{address}/")}));
    }

    pub fn resize(&self, width: u32) {
        self.command("/window/rect", json!({"width": width, "height": 900}));
    }

    pub fn evaluate(&self, expression: &str) -> Value {
        let script = format!("return {expression}");
        self.command("/execute/sync", json!({"script": script, "args": []}))
    }

    /// The text of the visible elements that match.
    pub fn text(&self, selector: &str) -> String {
        let text = self.evaluate(&format!(
            "[...document.querySelectorAll({})].filter(e => e.getClientRects().length)
                .map(e => e.innerText).join('\\n')",
            json!(selector)
        ));
        text.as_str().unwrap().into()
    }

    #[track_caller]
    pub fn wait_for_text(&self, selector: &str, text: &str) {
        let what = format!("{text:?} in {selector}");
        wait_until(&what, || self.text(selector).contains(text));
    }

    /// Waits until an element is there and can be used. The page may replace it meanwhile.
    #[track_caller]
    fn act_on(&self, selector: &str, action: &str, body: Value) {
        wait_for(&format!("{selector} to take a {action}"), || {
            let query = json!({"using": "css selector", "value": selector});
            let found = self.attempt("/element", query).ok()?;
            let id = found.as_object()?.values().next()?.as_str()?;
            let path = format!("/element/{id}/{action}");
            self.attempt(&path, body.clone()).ok()
        });
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.act_on(&format!("{selector}:not(:disabled)"), "click", json!({}));
    }

    #[track_caller]
    pub fn press(&self, selector: &str, keys: &str) {
        self.act_on(selector, "value", json!({"text": keys}));
    }

    #[track_caller]
    pub fn fill(&self, selector: &str, text: &str) {
        self.act_on(selector, "clear", json!({}));
        self.press(selector, text);
    }

    /// Exceptions, breaches of the content policy and the like. Failed requests are left out.
    pub fn complaints(&self) -> Vec<Value> {
        let log = self.command("/se/log", json!({"type": "browser"}));
        let entries = log.as_array().unwrap().iter().cloned();
        entries.filter(|one| one["source"] != "network").collect()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // The driver leads a group of its own, with the browser's processes in it.
        if let Some(group) = Pid::from_raw(self.driver.pid() as i32) {
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}
