//! Draws how far ahead of the best peer we are, or how far behind, as a bar for each figure.

use crate::report::{Better, Report, Row, rounded};

const WIDTH: f64 = 900.0;
const ROW: f64 = 20.0;
const TOP: f64 = 56.0;
const LABELS_END: f64 = 390.0;
/// Where a tie is, and how far from there a factor of two.
const LEVEL: f64 = 560.0;
const DOUBLING: f64 = 100.0;
const SCALE: [f64; 5] = [0.5, 1.0, 2.0, 4.0, 8.0];

/// Above one where we are better: the median, and the extremes of our runs.
fn leads(row: &Row) -> Option<[f64; 3]> {
    let (ours, best) = (&row.servers[0], row.best_peer().filter(|&best| best > 0.0)?);
    let (median, [low, high]) =
        ours.median().filter(|&median| median > 0.0).zip(ours.extremes())?;
    let lead = |value| if row.better == Better::More { value / best } else { best / value };
    Some([median, low, high].map(lead))
}

fn position(lead: f64) -> f64 {
    (LEVEL + DOUBLING * lead.log2().clamp(-1.5, 3.0)).round()
}

fn text(x: f64, y: f64, anchor: &str, content: &str) -> String {
    let content = content.replace('&', "&amp;").replace('<', "&lt;");
    format!("<text x='{x}' y='{y}' text-anchor='{anchor}'>{content}</text>\n")
}

fn bar(y: f64, label: &str, leads: [f64; 3]) -> String {
    let [end, one_extreme, other_extreme] = leads.map(position);
    let colour = if leads[0] >= 1.0 { "#3a7ca5" } else { "#d1603d" };
    let (left, width, middle) = (end.min(LEVEL), (end - LEVEL).abs(), y + 7.0);
    let beyond = LEVEL.max(one_extreme).max(other_extreme) + 6.0;
    format!(
        "{}<rect x='{left}' y='{y}' width='{width}' height='14' fill='{colour}'/>\n\
         <path d='M{one_extreme} {middle}H{other_extreme}' stroke='black'/>\n{}",
        text(LABELS_END, y + 11.0, "end", label),
        text(beyond, y + 11.0, "start", &rounded(leads[0])),
    )
}

pub fn draw(reports: &[Report]) -> String {
    let (mut bars, mut y) = (String::new(), TOP);
    for report in reports {
        for (row, leads) in report.rows().iter().filter_map(|row| Some((row, leads(row)?))) {
            bars += &bar(y, &row.label, leads);
            y += ROW;
        }
        y += ROW / 2.0;
    }
    let gridline = |lead: f64| {
        let (x, colour) = (position(lead), if lead == 1.0 { "black" } else { "#ddd" });
        let label = text(x, TOP - 12.0, "middle", &format!("{lead}×"));
        format!("<path d='M{x} {}V{y}' stroke='{colour}'/>\n{label}", TOP - 6.0)
    };
    let peers = reports.first().map(|report| report.peers().join(" and ")).unwrap_or_default();
    let title = format!("Slotwise's lead over the best of {peers}. Lines span our runs.");
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {y}' \
         font-family='sans-serif' font-size='12'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{}{}{bars}</svg>\n",
        text(WIDTH / 2.0, 20.0, "middle", &title),
        SCALE.map(gridline).concat(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_win_goes_to_the_right_and_a_loss_to_the_left() {
        let chart = draw(&[crate::report::tests::example()]);
        assert!(chart.contains("<rect x='560' y='56' width='100'"), "{chart}");
        assert!(chart.contains("<rect x='460' y='76' width='100'"), "{chart}");
    }
}
