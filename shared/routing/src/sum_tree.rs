//! Weighted draws and weight changes in logarithmic time.
//!
//! `rand_distr` has such a tree, but updates it by subtraction, which leaves nothing of the
//! small weights when they span hundreds of orders of magnitude, as these do.

/// A heap-ordered tree whose second half is the leaves, and whose other nodes are sums.
#[derive(Default)]
pub(crate) struct SumTree(Vec<f64>);

impl SumTree {
    pub(crate) fn leaves(&self) -> &[f64] {
        &self.0[self.0.len() / 2..]
    }

    pub(crate) fn total(&self) -> f64 {
        self.0.get(1).copied().unwrap_or(0.0)
    }

    /// Replaces all `count` leaves with what `fill` writes.
    pub(crate) fn rebuild(&mut self, count: usize, fill: impl FnOnce(&mut [f64])) {
        self.0.resize(2 * count, 0.0);
        fill(&mut self.0[count..]);
        (1..count).rev().for_each(|node| self.sum(node));
    }

    pub(crate) fn set(&mut self, leaf: usize, weight: f64) {
        let mut node = self.0.len() / 2 + leaf;
        self.0[node] = weight;
        while node > 1 {
            node /= 2;
            self.sum(node);
        }
    }

    /// The leaf at `fraction` (0 to 1) of the total, which must be positive.
    pub(crate) fn find(&self, fraction: f64) -> usize {
        let count = self.0.len() / 2;
        let mut node = 1;
        let mut point = fraction * self.total();
        while node < count {
            node *= 2;
            if point >= self.0[node] && self.0[node + 1] > 0.0 {
                point -= self.0[node];
                node += 1;
            }
        }
        node - count
    }

    fn sum(&mut self, node: usize) {
        self.0[node] = self.0[2 * node] + self.0[2 * node + 1];
    }
}
