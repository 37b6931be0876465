//! Tables and figures for a terminal.

use std::{
    fmt::{self, Display},
    io::Write,
    time::Duration,
};

use indicatif::{HumanBytes, HumanCount};
use slotwise_topology::SlotSet;

const SHOWN_RANGES: usize = 3;

/// Writes a line to standard output. A closed pipe, as after `| head`, is no error.
pub fn say(text: impl Display) {
    let _ = writeln!(std::io::stdout(), "{}", text.to_string().trim_end());
}

/// Writes a line to standard error, which leaves standard output to `--json`.
pub fn note(text: impl Display) {
    let _ = writeln!(std::io::stderr(), "{}", text.to_string().trim_end());
}

/// Text from elsewhere, with nothing in it that a terminal would obey.
pub fn plain(text: &str) -> String {
    let shown = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    text.chars().map(shown).collect()
}

pub struct Table {
    to_the_right: Vec<bool>,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// A heading that starts with `>` aligns its column to the right.
    pub fn new(headings: &[&str]) -> Self {
        Self {
            to_the_right: headings.iter().map(|heading| heading.starts_with('>')).collect(),
            rows: vec![headings.iter().map(|text| text.trim_start_matches('>').into()).collect()],
        }
    }

    pub fn row(&mut self, cells: &[&dyn Display]) {
        self.rows.push(cells.iter().map(|cell| plain(&cell.to_string())).collect());
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |at: usize| {
            let cells = self.rows.iter().filter_map(|row| row.get(at));
            cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
        };
        let columns: Vec<_> = (0..).map(width).zip(&self.to_the_right).collect();
        for row in &self.rows {
            let padded = row.iter().zip(&columns).map(|(cell, &(width, right))| match right {
                true => format!("{cell:>width$}"),
                false => format!("{cell:<width$}"),
            });
            writeln!(f, "{}", padded.collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }
}

pub fn number(number: u64) -> String {
    HumanCount(number).to_string()
}

/// `1 slot`, `4,096 slots`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", number(count), if count == 1 { "" } else { "s" })
}

pub fn bytes(bytes: u64) -> String {
    HumanBytes(bytes).to_string()
}

pub fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

/// To a tenth of a second, or to a second once that is too fine.
pub fn time(ms: u64) -> String {
    match ms {
        ..10_000 => format!("{:.1}s", ms as f64 / 1000.0),
        _ => humantime::format_duration(Duration::from_secs(ms / 1000)).to_string(),
    }
}

/// The first few ranges.
pub fn ranges(slots: &SlotSet) -> String {
    let ranges = slots.ranges();
    let shown: Vec<_> = ranges.iter().take(SHOWN_RANGES).map(ToString::to_string).collect();
    match ranges.len().saturating_sub(SHOWN_RANGES) {
        0 => shown.join(","),
        more => format!("{} and {} more", shown.join(","), number(more as u64)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_is_aligned_and_cannot_drive_the_terminal() {
        let mut table = Table::new(&["KEY", ">N"]);
        table.row(&[&"é\x1b", &1]);
        table.row(&[&"b", &200]);
        assert_eq!(table.to_string(), "KEY        N\né\\u{1b}    1\nb        200\n");
    }
}
