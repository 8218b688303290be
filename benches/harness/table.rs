//! Markdown tables and the numbers in them.

use crate::{child::Failure, measure::Figure};
use std::fmt;

/// A table under a heading and a caption.
pub struct Table {
    title: String,
    caption: String,
    /// The first is the header.
    lines: Vec<Vec<String>>,
}

impl Table {
    pub fn new(title: &str, caption: &str, header: &[impl ToString]) -> Table {
        let header = header.iter().map(ToString::to_string).collect();
        Table {
            title: title.into(),
            caption: caption.into(),
            lines: vec![header],
        }
    }

    pub fn push(&mut self, cells: Vec<String>) {
        assert_eq!(
            cells.len(),
            self.lines[0].len(),
            "a line must match the header"
        );
        self.lines.push(cells);
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "## {}\n", self.title)?;
        if !self.caption.is_empty() {
            writeln!(f, "{}\n", self.caption)?;
        }
        // Columns of sides that were left out, or that have none of the rows, are dropped.
        let cells = |column: usize| self.lines.iter().map(move |line| &line[column]);
        let columns: Vec<(usize, usize, bool)> = (0..self.lines[0].len())
            .filter(|&column| cells(column).skip(1).any(|cell| !cell.is_empty()))
            .map(|column| {
                let width = cells(column)
                    .map(|cell| cell.chars().count())
                    .fold(3, usize::max);
                let numeric = cells(column).skip(1).any(|cell| is_number(cell));
                (column, width, numeric && self.lines[0].len() > 2)
            })
            .collect();
        for (index, line) in self.lines.iter().enumerate() {
            for &(column, width, numeric) in &columns {
                match numeric {
                    true => write!(f, "| {:>width$} ", line[column])?,
                    false => write!(f, "| {:<width$} ", line[column])?,
                }
            }
            writeln!(f, "|")?;
            if index == 0 {
                for &(_, width, numeric) in &columns {
                    write!(f, "| {:->width$} ", if numeric { ":" } else { "-" })?;
                }
                writeln!(f, "|")?;
            }
        }
        Ok(())
    }
}

fn is_number(cell: &str) -> bool {
    cell.starts_with(|first: char| first.is_ascii_digit())
}

/// About three significant digits, and whole numbers with separators from 100 up.
pub fn number(value: f64) -> String {
    match value {
        ..0.1 => format!("{value:.3}"),
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => count(value.round() as u64),
    }
}

pub fn count(value: u64) -> String {
    match value {
        ..1000 => value.to_string(),
        _ => format!("{},{:03}", count(value / 1000), value % 1000),
    }
}

pub fn cell(figure: &Figure) -> String {
    match figure {
        Ok(value) => number(*value),
        Err(Failure::NoSuchRow) => String::new(),
        Err(Failure::TimedOut) => "timed out".into(),
        Err(Failure::Failed(_)) => "failed".into(),
    }
}

pub fn ratio(of: &Figure, to: &Figure) -> Option<f64> {
    Some(of.as_ref().ok()? / to.as_ref().ok()?)
}

pub fn ratio_cell(ratio: Option<f64>) -> String {
    ratio.map(|ratio| format!("{ratio:.2}")).unwrap_or_default()
}
