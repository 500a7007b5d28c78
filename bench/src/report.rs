//! Medians, spreads and ratios, printed as Markdown tables.

use std::fmt;

/// One figure from each round.
#[derive(Clone, Default)]
pub struct Samples(Vec<f64>);

impl Samples {
    pub fn push(&mut self, sample: f64) {
        self.0.push(sample);
    }

    /// The lowest, the median and the highest.
    fn spread(&self) -> [f64; 3] {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        let median = (sorted[last / 2] + sorted[sorted.len() / 2]) / 2.0;
        [sorted[0], median, sorted[last]]
    }

    /// The median of the rounds' ratios. A shared machine changes speed from one minute to the
    /// next, so only figures of one round can be compared.
    pub fn over(&self, other: &Self) -> String {
        let ratios = self.0.iter().zip(&other.0).map(|(own, other)| own / other);
        let [low, median, high] = Self(ratios.collect()).spread();
        format!("{median:.2}× ({low:.2}–{high:.2})")
    }
}

/// The median, and the lowest and highest in brackets.
impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [low, median, high] = self.spread();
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
