//! The dashboard's files, which are part of the binary.

use axum::{Router, http::header, routing::get};

use crate::runtime::Node;

macro_rules! files {
    ($($name:literal),* $(,)?) => {
        [$(($name, include_str!(concat!("../../../dashboard/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = &files![
    "index.html",
    "icon.svg",
    "layout.css",
    "map.css",
    "api.js",
    "charts.js",
    "dom.js",
    "entries.js",
    "explanation.js",
    "format.js",
    "instance.js",
    "lookup.js",
    "main.js",
    "runner.js",
    "scripts.js",
    "summary.js",
];

pub fn routes() -> Router<Node> {
    FILES.iter().fold(Router::new(), |routes, &(name, text)| {
        let content_type = match name.rsplit('.').next() {
            Some("html") => "text/html; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/javascript; charset=utf-8",
        };
        let path = format!("/{}", name.trim_end_matches("index.html"));
        let file = async move || ([(header::CONTENT_TYPE, content_type)], text);
        routes.route(&path, get(file))
    })
}
