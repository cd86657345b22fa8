//! One series' cells on the grid.

use crate::stages::readings::FEWEST_TO_BE_MONOTONE;

/// Values at rising, distinct nodes.
#[derive(Debug, Clone, Default)]
pub struct Points {
    pub nodes: Vec<u32>,
    pub values: Vec<f64>,
}

impl Points {
    /// From (place, value) cells in order. Those that are nearest to one node give it their mean.
    pub fn of(cells: impl Iterator<Item = (f64, f32)>) -> Self {
        let cells: Vec<(u32, f64)> = cells.map(|(at, value)| (at.round() as u32, value.into())).collect();
        let mean = |same: &[(u32, f64)]| {
            (
                same[0].0,
                same.iter().map(|cell| cell.1).sum::<f64>() / same.len() as f64,
            )
        };
        let (nodes, values) = cells.chunk_by(|a, b| a.0 == b.0).map(mean).unzip();
        Self { nodes, values }
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    /// The (node, value) pairs.
    pub fn iter(&self) -> impl Iterator<Item = (usize, f64)> {
        self.nodes
            .iter()
            .zip(&self.values)
            .map(|(&node, &value)| (node as usize, value))
    }

    /// At the same nodes, with what `change` makes of each node and value.
    pub fn map(&self, change: impl Fn(usize, f64) -> f64) -> Self {
        Self {
            nodes: self.nodes.clone(),
            values: self.iter().map(|(node, value)| change(node, value)).collect(),
        }
    }

    /// Gives the values a mean of 0 and a variance of 1, and returns the mean and the standard deviation that they had.
    pub fn standardise(&mut self) -> (f64, f64) {
        let count = self.len() as f64;
        let mean = self.values.iter().sum::<f64>() / count;
        let squares: f64 = self.values.iter().map(|value| (value - mean).powi(2)).sum();
        let unit = (squares / count).sqrt().max(1e-30);
        self.values.iter_mut().for_each(|value| *value = (*value - mean) / unit);
        (mean, unit)
    }

    /// The share of the steps between them that are longer than one node.
    pub fn skipping_share(&self) -> f64 {
        self.nodes.windows(2).filter(|pair| pair[1] - pair[0] > 1).count() as f64 / (self.len() - 1) as f64
    }

    /// Whether it is read at fairly even steps of several nodes. Its gaps are then much shorter than the two steps that
    /// hiding a point leaves, where holes that fall at random would be as long.
    pub fn is_slow(&self) -> bool {
        let steps = || self.nodes.windows(2).map(|pair| f64::from(pair[1] - pair[0]));
        let (span, missing) = (steps().sum::<f64>(), steps().map(|step| step - 1.0).sum::<f64>());
        let around_a_missing_node = steps().map(|step| step * (step - 1.0)).sum::<f64>() / missing;
        around_a_missing_node < 1.5 * span / (self.len() - 1) as f64
    }

    /// A `fill` for every node, made never to fall if the points never do, or never to rise.
    pub fn in_keeping(&self, fill: &[f64]) -> Vec<f64> {
        let sign = (self.values[self.len() - 1] - self.values[0]).signum();
        if self.len() < FEWEST_TO_BE_MONOTONE || !self.values.is_sorted_by(|a, b| sign * a <= sign * b) {
            return fill.to_vec();
        }
        // Halfway between the highest value so far and the lowest to come, each within the points around it.
        let rising = |node: usize| {
            let next = self.nodes.partition_point(|&own| (own as usize) < node);
            let low = next
                .checked_sub(1)
                .map_or(f64::MIN, |before| sign * self.values[before]);
            (sign * fill[node])
                .max(low)
                .min(self.values.get(next).map_or(f64::MAX, |after| sign * after))
        };
        let mut highest: Vec<f64> = (0..fill.len()).map(rising).collect();
        let mut lowest = highest.clone();
        for node in 1..fill.len() {
            highest[node] = highest[node].max(highest[node - 1]);
            lowest[fill.len() - 1 - node] = lowest[fill.len() - 1 - node].min(lowest[fill.len() - node]);
        }
        highest
            .iter()
            .zip(lowest)
            .map(|(high, low)| sign * high.midpoint(low))
            .collect()
    }

    /// The nodes below `nodes` that have no value.
    pub fn missing(&self, nodes: usize) -> Vec<u32> {
        let mut own = self.nodes.iter().peekable();
        (0..nodes as u32)
            .filter(|node| own.next_if_eq(&node).is_none())
            .collect()
    }

    /// A value for each node from the first point to the last, by straight lines.
    pub fn joined(&self) -> Vec<f64> {
        let between = |((from, a), (to, b)): ((usize, f64), (usize, f64))| {
            (0..to - from).map(move |step| a + (b - a) * step as f64 / (to - from) as f64)
        };
        let pairs = self.iter().zip(self.iter().skip(1));
        pairs.flat_map(between).chain(self.values.last().copied()).collect()
    }
}

/// For tests: a value at each node below `nodes` that has one.
#[cfg(test)]
pub fn sampled(nodes: usize, value: impl Fn(usize) -> Option<f64>) -> Points {
    Points::of((0..nodes).filter_map(|node| Some((node as f64, value(node)? as f32))))
}
