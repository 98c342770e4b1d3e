//! Draws a report of `amfs-bench` as the plots of the manual.

use std::path::Path;

use anyhow::{Context, Result};
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use serde::Deserialize;
use serde_json::Value;

const WIDTH: u32 = 720;
const FONT: (&str, u32) = ("sans-serif", 15);

/// Told apart with any kind of colour blindness.
const COLOURS: [RGBColor; 4] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(120, 120, 120),
];

#[derive(Deserialize)]
struct Table {
    name: String,
    rows: Vec<Row>,
    ratios: Vec<Ratio>,
}

#[derive(Deserialize)]
struct Row {
    target: String,
    point: Option<(String, f64)>,
    figure: f64,
}

#[derive(Deserialize)]
struct Ratio {
    value: f64,
    goal: Option<Goal>,
}

#[derive(Deserialize)]
struct Goal {
    title: String,
    at_least: Option<f64>,
    at_most: Option<f64>,
    is_met: bool,
}

/// A line of a plot: one kind of work on one file system.
struct Curve<'a> {
    target: &'a str,
    work: &'a str,
    points: Vec<(f64, f64)>,
}

/// Writes `goals.svg`, and a plot for each benchmark that varies a size.
pub fn draw(report: &Value, dir: &Path) -> Result<()> {
    let tables = Vec::<Table>::deserialize(&report["benchmarks"]);
    let tables = tables.context("none of these benchmarks has a plot")?;
    for table in &tables {
        let curves = curves_of(table);
        if !curves.is_empty() {
            draw_curves(&curves, &dir.join(format!("{}.svg", table.name)))?;
        }
    }
    draw_goals(&tables, &dir.join("goals.svg"))
}

fn curves_of(table: &Table) -> Vec<Curve<'_>> {
    let mut curves: Vec<Curve> = Vec::new();
    for row in &table.rows {
        let Some((work, bytes)) = &row.point else {
            continue;
        };
        let (target, point) = (row.target.as_str(), (*bytes, row.figure));
        match curves
            .iter_mut()
            .find(|one| (one.target, one.work) == (target, work))
        {
            Some(curve) => curve.points.push(point),
            None => curves.push(Curve {
                target,
                work,
                points: vec![point],
            }),
        }
    }
    curves
}

/// A range for a logarithmic axis, with some room around `values`.
fn span(values: impl Iterator<Item = f64> + Clone) -> std::ops::Range<f64> {
    values.clone().fold(f64::MAX, f64::min) / 1.5..values.fold(f64::MIN, f64::max) * 1.5
}

/// `value` in the largest of `units`, each a thousand times the last, that leaves it at least 1.
fn in_units(value: f64, units: [&str; 3]) -> String {
    let step = ((value.log10() + 1e-6) / 3.0).floor().clamp(0.0, 2.0);
    format!("{:.0} {}", value / 1000f64.powf(step), units[step as usize])
}

/// Each file system has a colour, and its second kind of work has a thick line.
fn draw_curves(curves: &[Curve], path: &Path) -> Result<()> {
    let points = curves.iter().flat_map(|curve| &curve.points);
    let area = SVGBackend::new(path, (WIDTH, 460)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .margin(20)
        .x_label_area_size(25)
        .y_label_area_size(50)
        .build_cartesian_2d(
            span(points.clone().map(|point| point.0)).log_scale(),
            span(points.map(|point| point.1)).log_scale(),
        )?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .label_style(FONT)
        .x_label_formatter(&|&bytes| in_units(bytes, ["B", "kB", "MB"]))
        .y_label_formatter(&|&micros| in_units(micros, ["µs", "ms", "s"]))
        .draw()?;
    let mut targets: Vec<_> = curves.iter().map(|curve| curve.target).collect();
    targets.dedup();
    for curve in curves {
        let rank = targets
            .iter()
            .take_while(|&&one| one != curve.target)
            .count();
        let width = if curve.work == curves[0].work { 1 } else { 3 };
        let style = COLOURS[rank % COLOURS.len()].stroke_width(width);
        chart
            .draw_series(LineSeries::new(curve.points.clone(), style))?
            .label(format!("{}: {}", curve.target, curve.work))
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperLeft)
        .background_style(WHITE)
        .label_font(FONT)
        .draw()?;
    Ok(area.present()?)
}

/// A bar for each goal, from parity to the speed of AMFS over that of what it is compared with.
fn draw_goals(tables: &[Table], path: &Path) -> Result<()> {
    let ratios = tables.iter().flat_map(|table| &table.ratios);
    let bars: Vec<(&Goal, f64, f64)> = ratios
        .filter_map(|Ratio { value, goal }| {
            let goal = goal.as_ref()?;
            let by_time = goal.at_most.map(|most| (goal, 1.0 / value, 1.0 / most));
            by_time.or(goal.at_least.map(|least| (goal, *value, least)))
        })
        .collect();
    let area = SVGBackend::new(path, (WIDTH, 70 + 20 * bars.len() as u32)).into_drawing_area();
    area.fill(&WHITE)?;
    let speeds = bars
        .iter()
        .flat_map(|&(_, speed, aim)| [speed, aim])
        .chain([1.0]);
    let mut chart = ChartBuilder::on(&area)
        .margin(10)
        .margin_left(220)
        .x_label_area_size(45)
        .build_cartesian_2d(span(speeds).log_scale(), -(bars.len() as f64)..0.0)?;
    chart
        .configure_mesh()
        .disable_y_mesh()
        .label_style(FONT)
        .x_label_formatter(&|speed| format!("{speed:.1}×"))
        .x_desc("Relative speed. A black mark is the goal, and orange misses it.")
        .draw()?;
    let title_style = TextStyle::from(FONT).pos(Pos::new(HPos::Right, VPos::Center));
    for (rank, (goal, speed, aim)) in bars.into_iter().enumerate() {
        let (top, plot) = (-(rank as f64), chart.plotting_area());
        let colour = COLOURS[usize::from(!goal.is_met)];
        plot.draw(&Rectangle::new(
            [(1.0, top - 0.2), (speed, top - 0.8)],
            colour.filled(),
        ))?;
        plot.draw(&PathElement::new(
            [(aim, top - 0.1), (aim, top - 0.9)],
            BLACK.stroke_width(2),
        ))?;
        let (_, middle) = chart.backend_coord(&(1.0, top - 0.5));
        area.draw_text(&goal.title, &title_style, (212, middle))?;
    }
    Ok(area.present()?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn a_report_becomes_a_plot_of_its_curves_and_one_of_its_goals() {
        let row =
            |bytes, figure| json!({"target": "a<b", "point": ["walk", bytes], "figure": figure});
        let goal = json!({"title": "Running", "at_most": 2.0, "is_met": false});
        let report = json!({"benchmarks": [{
            "name": "legs",
            "rows": [row(100, 5.0), row(1_000_000, 5000.0)],
            "ratios": [{"value": 3.0, "goal": goal}, {"value": 1.0, "goal": null}],
        }]});
        let dir = tempfile::tempdir().unwrap();
        draw(&report, dir.path()).unwrap();
        let read = |name| std::fs::read_to_string(dir.path().join(name)).unwrap();
        for text in ["a&lt;b: walk", "10 kB", "1 ms"] {
            assert!(read("legs.svg").contains(text), "{text}");
        }
        assert!(read("goals.svg").contains("Running"));
        assert!(draw(&Value::Null, dir.path()).is_err());
    }
}
