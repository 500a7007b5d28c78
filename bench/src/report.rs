//! Medians, spreads and ratios, printed as Markdown tables.

use std::fmt;

/// One figure from each round.
#[derive(Clone, Default)]
pub struct Samples(Vec<f64>);

impl Samples {
    pub fn push(&mut self, sample: f64) {
        self.0
            .insert(self.0.partition_point(|other| *other < sample), sample);
    }

    pub fn median(&self) -> f64 {
        (self.0[(self.0.len() - 1) / 2] + self.0[self.0.len() / 2]) / 2.0
    }

    /// This median over another.
    pub fn over(&self, other: &Self) -> String {
        format!("{:.2}×", self.median() / other.median())
    }
}

/// The median, and the lowest and highest in brackets.
impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (low, median, high) = (self.0[0], self.median(), self.0[self.0.len() - 1]);
        let digits = usize::from(median < 100.0) + usize::from(median < 10.0);
        write!(f, "{median:.digits$} ({low:.digits$}–{high:.digits$})")
    }
}

/// Starts a table whose columns are separated by `|`.
pub fn table(title: &str, columns: &str) {
    println!("\n{title}\n\n| {} |", columns.replace('|', " | "));
    println!("|{}", "---|".repeat(columns.split('|').count()));
}

#[macro_export]
#[doc(hidden)]
macro_rules! row {
    ($($cell:expr),* $(,)?) => {
        println!("| {} |", [$($cell.to_string()),*].join(" | "))
    };
}
