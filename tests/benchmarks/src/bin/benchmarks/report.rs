//! Medians, Markdown tables and bar charts.

use std::fmt::Write;

pub(crate) fn rounds() -> u64 {
    fareway_simulator::arguments::option("rounds", 3)
}

pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Measures each of `count` contenders in turn, round after round, and returns each one's medians.
pub(crate) async fn in_turns<const N: usize>(
    count: usize,
    measure: impl AsyncFn(usize, u64) -> [f64; N],
) -> Vec<[f64; N]> {
    let mut results = vec![Vec::new(); count];
    for round in 0..rounds() {
        for (contender, results) in results.iter_mut().enumerate() {
            results.push(measure(contender, round).await);
        }
    }
    results
        .iter()
        .map(|rounds| std::array::from_fn(|n| median(rounds.iter().map(|figures| figures[n]))))
        .collect()
}

/// Starts a table. Columns are separated by ` | `.
pub(crate) fn table(title: &str, columns: &str) {
    println!("\n{title}\n\n| {columns} |\n|{}", "---|".repeat(columns.split(" | ").count()));
}

/// With `--plots=1`, draws `docs/images/NAME.svg`: for each group, a bar for each of `series`,
/// scaled to the group's longest. The first series is highlighted.
pub(crate) fn plot(name: &str, title: &str, series: &[&str], groups: &[(String, Vec<f64>)]) {
    if fareway_simulator::arguments::option("plots", 0) == 0 {
        return;
    }
    let mut marks = String::new();
    let mut y = 34;
    for (group, values) in groups {
        y += 22;
        let _ = writeln!(marks, r#"<text x="12" y="{y}" font-weight="600">{group}</text>"#);
        let longest = values.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
        for (index, (label, value)) in series.iter().zip(values).enumerate() {
            y += 18;
            let width = 400.0 * value / longest;
            let fill = if index == 0 { "#2a78d6" } else { "#a9adb4" };
            let _ = writeln!(
                marks,
                r#"<text x="150" y="{y}" text-anchor="end">{label}</text><rect x="158" y="{}" width="{width:.0}" height="13" fill="{fill}"/><text x="{:.0}" y="{y}">{value:.0}</text>"#,
                y - 11,
                164.0 + width
            );
        }
    }
    let svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="620" height="{}" font-family="sans-serif" font-size="12" fill="#222">
<rect width="100%" height="100%" fill="#fff"/><text x="12" y="24" font-size="14" font-weight="600">{title}</text>
{marks}</svg>
"##,
        y + 14
    );
    let directory = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs/images");
    std::fs::create_dir_all(&directory).unwrap();
    std::fs::write(directory.join(format!("{name}.svg")), svg).unwrap();
}
