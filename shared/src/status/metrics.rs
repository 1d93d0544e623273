//! Prometheus' text format. Metrics are written from a snapshot, so no registry is needed.

use std::fmt::Write;

/// The most series of one metric, whatever the network or the configuration brings.
const MAX_SERIES: usize = 1024;

/// The text so far.
#[derive(Default)]
pub struct Metrics(pub(super) String);

impl Metrics {
    /// A metric with no labels; left out while there is no value. As with
    /// [`labelled`](Self::labelled), it is a counter if its name ends in `_total`.
    pub fn single(&mut self, name: &str, help: &str, value: impl Into<Option<f64>>) {
        self.labelled(name, help, [], value.into().map(|value| ([""; 0], value)));
    }

    /// A metric with a series for each set of label values.
    pub fn labelled<const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&str; N],
        series: impl IntoIterator<Item = ([impl ToString; N], f64)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        for (index, (values, number)) in series.into_iter().take(MAX_SERIES).enumerate() {
            if index == 0 {
                let _ =
                    writeln!(self.0, "# HELP fareway_{name} {help}\n# TYPE fareway_{name} {kind}");
            }
            let escaped = values.map(|value| {
                value.to_string().replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n")
            });
            let pairs: Vec<String> = labels
                .iter()
                .zip(escaped)
                .map(|(label, value)| format!("{label}=\"{value}\""))
                .collect();
            let labels = if N == 0 { String::new() } else { format!("{{{}}}", pairs.join(",")) };
            let _ = writeln!(self.0, "fareway_{name}{labels} {number}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_are_escaped_and_series_are_bounded() {
        let mut metrics = Metrics::default();
        metrics.single("absent", "", None);
        metrics.labelled(
            "x_total",
            "Help.",
            ["name"],
            (0..5000).map(|n| ([format!("\"{n}\n")], 1.5)),
        );
        assert!(metrics.0.starts_with("# HELP fareway_x_total Help.\n# TYPE fareway_x_total counter\nfareway_x_total{name=\"\\\"0\\n\"} 1.5\n"));
        assert_eq!(metrics.0.lines().count(), 2 + MAX_SERIES);
    }
}
