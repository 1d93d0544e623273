//! WebSeAl's estimate of T.
//!
//! A site's requests are taken in batches. A replica's T is the mean of its times in the last batch
//! in which it had any, and holds for the whole of the next. A time is the whole of an attempt:
//! connecting, the upload, and the answer to the end of its body.

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Window {
    /// Until its first batch ends, this is its first time.
    pub(crate) mean: Option<f64>,
    sum: f64,
    count: u32,
}

impl Window {
    pub(crate) fn add(&mut self, seconds: f64) {
        self.mean.get_or_insert(seconds);
        self.sum += seconds;
        self.count = self.count.saturating_add(1);
    }

    /// Ends the batch.
    pub(crate) fn close(&mut self) {
        if self.count > 0 {
            *self = Self { mean: Some(self.sum / f64::from(self.count)), sum: 0.0, count: 0 };
        }
    }
}
