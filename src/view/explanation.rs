//! The reasons under a statement, with a small store drawn before and after.

use std::fmt::Write;

use redistinto_client::script::Explained;
use redistinto_proto::v1;

use super::{picture, words::name};

const INDENT: &str = "    ";
/// The room for the word beside a drawing.
const MARGIN: usize = 7;

/// The statement, with its script and line, and its reasons.
pub fn statement(explained: &Explained) -> String {
    let (script, line) = (name(&explained.facts.script), explained.facts.line);
    format!(
        "{script}:{line}  {}\n{}",
        explained.statement,
        reasons(explained)
    )
}

pub fn reasons(explained: &Explained) -> String {
    let mut text = String::new();
    for line in &explained.text {
        let _ = writeln!(text, "{INDENT}{line}");
    }
    let Some(write) = &explained.facts.write else {
        return text;
    };
    let after = write.after.as_ref().filter(|_| write.taken.is_some());
    for (word, drawing) in [("before", write.before.as_ref()), ("after", after)] {
        let picture = drawing.map(|drawing| draw(drawing, write.entry_size));
        for (row, line) in picture.unwrap_or_default().lines().enumerate() {
            let word = if row == 2 { word } else { "" };
            let _ = writeln!(text, "{INDENT}{word:MARGIN$}{line}");
        }
    }
    text
}

fn draw(drawing: &v1::Drawing, entry_size: u64) -> String {
    let instance = v1::Instance {
        entry_size,
        usage: Some(v1::Usage {
            pointer: drawing.pointer,
            ..Default::default()
        }),
        ..Default::default()
    };
    let width = picture::terminal_width().saturating_sub(INDENT.len() + MARGIN);
    picture::draw(&instance, &drawing.values, drawing.entries, width)
}
