//! The table of medians and ratios.

use std::fmt;

use slotwise_e2e::Program;

/// What was measured, with its unit, and the result of one run.
pub type Figure = (String, f64);

pub struct Report {
    names: Vec<String>,
    /// For each figure, each program's results.
    rows: Vec<(String, Vec<Vec<f64>>)>,
}

impl Report {
    pub fn new(programs: &[Program]) -> Report {
        Report { names: programs.iter().map(|p| p.name().into()).collect(), rows: Vec::new() }
    }

    /// Every run gives the same figures in the same order.
    pub fn add(&mut self, column: usize, figures: Vec<Figure>) {
        for (row, (label, value)) in figures.into_iter().enumerate() {
            if row == self.rows.len() {
                self.rows.push((label, vec![Vec::new(); self.names.len()]));
            }
            self.rows[row].1[column].push(value);
        }
    }
}

fn median(results: &[f64]) -> f64 {
    let mut sorted = results.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[sorted.len() / 2].midpoint(sorted[(sorted.len() - 1) / 2])
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = self.rows.iter().map(|(label, _)| label.len()).max().unwrap_or(0);
        write!(f, "{:width$}", "")?;
        let ratio = (self.names.len() > 1).then_some("ratio");
        for name in self.names.iter().map(String::as_str).chain(ratio) {
            write!(f, "{name:>12}")?;
        }
        for (label, columns) in &self.rows {
            write!(f, "\n{label:width$}")?;
            let medians: Vec<_> = columns.iter().map(|results| median(results)).collect();
            for median in &medians {
                write!(f, "{median:>12.*}", if *median < 100.0 { 2 } else { 0 })?;
            }
            match medians[..] {
                [_, 0.0] => write!(f, "{:>12}", "-")?,
                [ours, theirs] => write!(f, "{:>12.3}", ours / theirs)?,
                _ => {}
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_shows_medians_and_their_ratio() {
        let mut report = Report::new(&[Program::at("a", "a"), Program::at("b", "b")]);
        for (column, value) in [(0, 9.0), (1, 300.0), (0, 1.0), (1, 100.0), (0, 2.0)] {
            report.add(column, vec![("ms".into(), value)]);
        }
        let text = report.to_string();
        let words: Vec<_> = text.split_whitespace().collect();
        assert_eq!(words, ["a", "b", "ratio", "ms", "2.00", "200", "0.010"]);
    }
}
