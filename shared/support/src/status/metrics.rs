//! Metrics for Prometheus. They are made from a snapshot at each scrape, so there is no registry.

use prometheus::TextEncoder;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};

use super::answers::{AnswerCounts, BOUNDS, CLASSES};

/// The most sets of labels of one metric, whatever the network or the configuration brings. A status
/// class or a bucket does not count as a label here.
pub const MAX_SERIES: usize = 1024;

/// The metrics of one scrape.
#[derive(Default)]
pub struct Metrics {
    families: Vec<MetricFamily>,
    /// Each metric that has more, with how many are left out.
    omitted: Vec<(String, usize)>,
}

fn labelled<'a>(pairs: impl IntoIterator<Item = (&'a str, String)>) -> Metric {
    let pair = |(name, value): (&str, String)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.into());
        pair.set_value(value);
        pair
    };
    Metric::from_label(pairs.into_iter().map(pair).collect())
}

fn counter(mut metric: Metric, number: f64) -> Metric {
    let mut counter = Counter::default();
    counter.set_value(number);
    metric.set_counter(counter);
    metric
}

fn gauge(mut metric: Metric, number: f64) -> Metric {
    let mut gauge = Gauge::default();
    gauge.set_value(number);
    metric.set_gauge(gauge);
    metric
}

fn histogram(mut metric: Metric, counts: &AnswerCounts) -> Metric {
    let mut so_far = 0;
    let bucket = |(bound, count): (f64, u64)| {
        so_far += count;
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(bound);
        bucket.set_cumulative_count(so_far);
        bucket
    };
    let mut histogram = Histogram::default();
    histogram.set_bucket(BOUNDS.into_iter().zip(counts.buckets).map(bucket).collect());
    histogram.set_sample_count(counts.buckets.iter().sum());
    histogram.set_sample_sum(counts.seconds);
    metric.set_histogram(histogram);
    metric
}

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
        let (kind, with): (_, fn(_, _) -> _) = match name.ends_with("_total") {
            true => (MetricType::COUNTER, counter),
            false => (MetricType::GAUGE, gauge),
        };
        let series = self.bounded(name, series).into_iter().map(|(values, number)| {
            with(labelled(labels.into_iter().zip(values.map(|value| value.to_string()))), number)
        });
        self.add(name, help, kind, series.collect());
    }

    /// The histogram `NAME_seconds` and the counter `NAMEs_total`, which also has the label `class`.
    pub fn answers<'a, const N: usize>(
        &mut self,
        name: &str,
        what: &str,
        labels: [&str; N],
        series: impl IntoIterator<Item = ([impl ToString; N], &'a AnswerCounts)>,
    ) {
        let (mut times, mut totals) = (Vec::new(), Vec::new());
        for (values, counts) in self.bounded(name, series) {
            let pairs = labels.into_iter().zip(values.map(|value| value.to_string()));
            times.push(histogram(labelled(pairs.clone()), counts));
            // An alert must see the first failure as a rise from 0.
            let is_shown = |(class, count): &(&str, u64)| *count > 0 || *class >= "5xx";
            for (class, count) in CLASSES.into_iter().zip(counts.classes).filter(is_shown) {
                let pairs = pairs.clone().chain([("class", class.into())]);
                totals.push(counter(labelled(pairs), count as f64));
            }
        }
        let help = format!("{what}, by the time until the answer began.");
        self.add(&format!("{name}_seconds"), &help, MetricType::HISTOGRAM, times);
        let help = format!("{what}, by the class of the status; error if there was no answer.");
        self.add(&format!("{name}s_total"), &help, MetricType::COUNTER, totals);
    }

    fn bounded<T>(&mut self, name: &str, series: impl IntoIterator<Item = T>) -> Vec<T> {
        let mut series = series.into_iter();
        let kept = series.by_ref().take(MAX_SERIES).collect();
        if let omitted @ 1.. = series.count() {
            self.omitted.push((format!("fareway_{name}"), omitted));
        }
        kept
    }

    fn add(&mut self, name: &str, help: &str, kind: MetricType, series: Vec<Metric>) {
        // The encoder refuses a family with no series.
        if !series.is_empty() {
            let mut family = MetricFamily::default();
            family.set_name(format!("fareway_{name}"));
            family.set_help(help.into());
            family.set_field_type(kind);
            family.set_metric(series);
            self.families.push(family);
        }
    }

    /// The metrics in Prometheus' text format.
    pub(super) fn into_text(mut self) -> String {
        let omitted = std::mem::take(&mut self.omitted).into_iter();
        let omitted = omitted.map(|(name, count)| ([name], count as f64));
        self.labelled(
            "omitted_series",
            "Series that a metric has no room for.",
            ["metric"],
            omitted,
        );
        TextEncoder::new().encode_to_string(&self.families).unwrap_or_default()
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
        let text = metrics.into_text();
        assert!(text.starts_with("# HELP fareway_x_total Help.\n# TYPE fareway_x_total counter\nfareway_x_total{name=\"\\\"0\\n\"} 1.5\n"));
        assert_eq!(text.lines().count(), 2 + MAX_SERIES + 3);
        assert!(text.ends_with("fareway_omitted_series{metric=\"fareway_x_total\"} 3976\n"));
    }
}
