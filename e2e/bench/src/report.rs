//! The results of a benchmark's runs, and their table of medians, spreads and ratios.

use std::fmt;

use slotwise_e2e::Program;

#[derive(Clone, Copy, PartialEq)]
pub enum Better {
    More,
    Less,
}

/// One result of one run. The label has the unit.
pub struct Figure {
    label: String,
    better: Better,
    value: f64,
}

impl Figure {
    /// A figure of which more is better.
    pub fn gain(label: impl Into<String>, value: f64) -> Figure {
        Figure { label: label.into(), better: Better::More, value }
    }

    /// A figure of which less is better.
    pub fn cost(label: impl Into<String>, value: f64) -> Figure {
        Figure { label: label.into(), better: Better::Less, value }
    }
}

/// What one server gave for one figure, over all runs, in rising order.
#[derive(Clone, Default)]
pub struct Results(Vec<f64>);

impl Results {
    pub fn add(&mut self, value: f64) {
        self.0.push(value);
        self.0.sort_by(f64::total_cmp);
    }

    pub fn median(&self) -> Option<f64> {
        Some(self.0.get(self.0.len() / 2)?.midpoint(self.0[(self.0.len() - 1) / 2]))
    }

    pub fn extremes(&self) -> Option<[f64; 2]> {
        Some([*self.0.first()?, *self.0.last()?])
    }
}

/// The median, and half the distance between the extremes as a share of it.
impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some((median, [low, high])) = self.median().zip(self.extremes()) else { return Ok(()) };
        write!(f, "{}", rounded(median))?;
        if self.0.len() > 1 && median > 0.0 {
            write!(f, " ±{:.0}%", 50.0 * (high - low) / median)?;
        }
        Ok(())
    }
}

/// Three digits that matter, with commas between thousands.
pub fn rounded(value: f64) -> String {
    if value == 0.0 {
        return "0".into();
    }
    let decimals = 2 - value.abs().log10().floor() as i32;
    if decimals >= 0 {
        return format!("{value:.*}", decimals as usize);
    }
    let unit = 10f64.powi(-decimals);
    let digits = format!("{:.0}", (value / unit).round() * unit);
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

pub struct Row {
    pub label: String,
    pub better: Better,
    /// Ours, and then the peers'.
    pub servers: Vec<Results>,
    limit: Results,
}

impl Row {
    pub fn best_peer(&self) -> Option<f64> {
        let medians = self.servers[1..].iter().filter_map(Results::median);
        medians.reduce(if self.better == Better::More { f64::max } else { f64::min })
    }

    fn ratio(&self) -> Option<f64> {
        Some(self.servers[0].median()? / self.best_peer().filter(|&best| best > 0.0)?)
    }
}

pub struct Report {
    names: Vec<String>,
    rows: Vec<Row>,
}

impl Report {
    pub fn new(programs: &[Program]) -> Report {
        Report { names: programs.iter().map(|p| p.name().into()).collect(), rows: Vec::new() }
    }

    pub fn peers(&self) -> &[String] {
        &self.names[1..]
    }

    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    /// The column after the last server's is for the one that only answers a fixed reply.
    pub fn add(&mut self, column: usize, figures: Vec<Figure>) {
        for figure in &figures {
            let Row { servers, limit, .. } = self.row(figure);
            servers.get_mut(column).unwrap_or(limit).add(figure.value);
        }
    }

    fn row(&mut self, Figure { label, better, .. }: &Figure) -> &mut Row {
        let at = self.rows.iter().position(|row| row.label == *label).unwrap_or(self.rows.len());
        if at == self.rows.len() {
            let (servers, limit) = (vec![Results::default(); self.names.len()], Results::default());
            self.rows.push(Row { label: label.clone(), better: *better, servers, limit });
        }
        &mut self.rows[at]
    }

    /// It means something only where every row is a rate.
    fn mean_ratio(&self) -> Option<f64> {
        let logarithm = |row: &Row| row.ratio().filter(|_| row.better == Better::More).map(f64::ln);
        let sum = self.rows.iter().map(logarithm).sum::<Option<f64>>()?;
        Some((sum / self.rows.len() as f64).exp())
    }

    fn cells(&self) -> Vec<Vec<String>> {
        let ratio = |ratio: Option<f64>| ratio.map(rounded).unwrap_or_default();
        let head = [&[String::new()], &self.names[..], &["fixed reply".into(), "ratio".into()]];
        let mut cells = vec![head.concat()];
        for row in &self.rows {
            let results = row.servers.iter().chain([&row.limit]).map(Results::to_string);
            let line = [row.label.clone()].into_iter().chain(results).chain([ratio(row.ratio())]);
            cells.push(line.collect());
        }
        if let Some(mean) = self.mean_ratio() {
            let blanks = vec![String::new(); self.names.len() + 1];
            cells.push([vec!["geometric mean".into()], blanks, vec![rounded(mean)]].concat());
        }
        cells
    }
}

/// A Markdown table, without the columns that have no figure.
impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cells = self.cells();
        let width = |column: usize| cells.iter().map(|line| line[column].chars().count()).max();
        let filled = (0..cells[0].len()).filter(|&at| cells[1..].iter().any(|l| !l[at].is_empty()));
        let columns: Vec<_> = filled.map(|at| (at, width(at).unwrap_or(0))).collect();
        for (number, line) in cells.iter().enumerate() {
            columns.iter().try_for_each(|&(at, width)| write!(f, "| {:width$} ", line[at]))?;
            writeln!(f, "|")?;
            if number == 0 {
                columns.iter().try_for_each(|&(_, width)| write!(f, "|-{:-<width$}-", ""))?;
                writeln!(f, "|")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// We do 2,000 against 1,000 and 500 a second, and take 6 ms against 4 and 3.
    pub fn example() -> Report {
        let mut report = Report::new(&["us", "a", "b"].map(|name| Program::at(name, name)));
        for (column, rate, time) in [(0, 1900, 6), (0, 2100, 6), (1, 1000, 4), (2, 500, 3)] {
            let figures = [Figure::gain("rate", rate.into()), Figure::cost("ms", time.into())];
            report.add(column, figures.into());
        }
        report
    }

    #[test]
    fn it_shows_medians_with_their_spread_and_the_ratio_to_the_best_peer() {
        let text = example().to_string();
        let lines: Vec<Vec<_>> =
            text.lines().map(|line| line.split('|').map(str::trim).collect()).collect();
        assert_eq!(lines[0][2..6], ["us", "a", "b", "ratio"]);
        assert_eq!(lines[2][1..6], ["rate", "2,000 ±5%", "1,000", "500", "2.00"]);
        assert_eq!(lines[3][1..6], ["ms", "6.00 ±0%", "4.00", "3.00", "2.00"]);
    }

    #[test]
    fn three_digits_are_kept() {
        assert_eq!([1_572_345.0, 87.44, 0.002_14].map(rounded), ["1,570,000", "87.4", "0.00214"]);
    }
}
