//! The model of all the series together: three filters that turn them into independent errors of unit variance.
//!
//! ```text
//! errors = W z = cycles(autoregression(z − what earlier series predict of it))
//! ```
//!
//! Each filter is learned from what the other two leave.

use super::autoregression::{Autoregression, Evidence, Precision};
use super::cycles::{Calendar, Cycles};
use super::peers::Movements;
use super::points::Points;
use mc_numeric::kernels::{combine, inner};
use mc_numeric::parallel;

/// Peers leave at least this share of a series' own errors' variance, so that an exact copy has a filter too.
const LEAST_LEFT: f64 = 1e-4;
/// About how many nodes a worker takes at a time.
const NODES_PER_TASK: usize = 1 << 14;

/// The series that are modelled, and how.
pub struct Layout<'a> {
    pub series: &'a [Points],
    pub nodes: usize,
    /// For each series, the nodes where it has no cell.
    pub missing: Vec<Vec<u32>>,
    pub calendar: Option<&'a Calendar>,
    /// The most earlier values that an autoregression may use.
    pub order: usize,
}

impl Layout<'_> {
    /// The series that a worker takes at a time.
    pub fn run(&self) -> usize {
        NODES_PER_TASK.div_ceil(self.nodes)
    }

    /// Computes something for each series.
    pub fn each<T: Send>(&self, compute: impl Fn(usize) -> T + Sync) -> Vec<T> {
        parallel::tabulate(self.series.len(), self.run(), compute)
    }

    /// How many cells each series has.
    pub fn cells(&self) -> Vec<f64> {
        self.series.iter().map(|points| points.len() as f64).collect()
    }
}

/// The sum of these (series, weight) terms.
fn weighted_sum(terms: &[(usize, f64)], series: &[Vec<f64>]) -> Vec<f64> {
    let mut sum = vec![0.0; series[0].len()];
    let terms: Vec<_> = terms
        .iter()
        .map(|&(line, weight)| (weight, &series[line][..]))
        .collect();
    combine(&mut sum, &terms);
    sum
}

/// The filters.
pub struct Whitening<'a> {
    pub layout: &'a Layout<'a>,
    /// For each series, the terms of what its peers leave of it, and the terms in which it stands itself.
    terms: Vec<Vec<(usize, f64)>>,
    uses: Vec<Vec<(usize, f64)>>,
    autoregressions: Vec<Autoregression>,
    /// The variance of the errors that each series has with its first autoregression alone.
    own_variances: Vec<f64>,
    /// One for all the series, by which they are compared.
    shared: Autoregression,
    cycles: Option<Cycles<'a>>,
    /// Whether each series gains by them.
    is_cyclic: Vec<bool>,
}

impl<'a> Whitening<'a> {
    /// From first fills of each series: smooth `means` to compare them by, and rough `values` for the autoregressions.
    pub fn new(layout: &'a Layout<'a>, means: &[Vec<f64>], values: &[Vec<f64>]) -> Self {
        let alone = layout.each(|line| vec![(line, 1.0)]);
        let evidence = |line: usize| Evidence::of(&values[line], None, 0.0, layout.order, layout.series[line].len());
        let (autoregressions, shared) = Autoregression::learn(&layout.each(evidence));
        let mut whitening = Self {
            layout,
            terms: alone.clone(),
            uses: alone,
            own_variances: autoregressions.iter().map(Autoregression::variance).collect(),
            autoregressions,
            shared,
            cycles: None,
            is_cyclic: vec![true; values.len()],
        };
        whitening.learn_cycles_and_peers(means);
        whitening.learn_autoregressions(values);
        whitening
    }

    /// Learns each filter again.
    pub fn learn(&mut self, values: &[Vec<f64>]) {
        self.learn_cycles_and_peers(values);
        self.learn_autoregressions(values);
    }

    /// Becomes the model of each series by itself.
    pub fn forget_peers(&mut self, values: &[Vec<f64>]) {
        self.terms
            .iter_mut()
            .chain(&mut self.uses)
            .for_each(|terms| terms.truncate(1));
        self.learn_autoregressions(values);
    }

    fn learn_cycles_and_peers(&mut self, values: &[Vec<f64>]) {
        self.learn_cycles(values);
        if values.len() > 1 {
            self.terms = self.movements(values).residual_terms(&self.layout.cells());
            self.uses = vec![Vec::new(); values.len()];
            for (line, terms) in self.terms.iter().enumerate() {
                terms
                    .iter()
                    .for_each(|&(peer, weight)| self.uses[peer].push((line, weight)));
            }
        }
    }

    fn learn_autoregressions(&mut self, values: &[Vec<f64>]) {
        let layout = self.layout;
        let weights = self
            .cycles
            .as_ref()
            .map(|cycles| cycles.weights_with_leads(layout.order));
        let evidence = layout.each(|line| {
            let (left, cells) = (weighted_sum(&self.terms[line], values), layout.series[line].len());
            let noise = LEAST_LEFT * self.own_variances[line];
            match self.cycles_of(line) {
                Some(cycles) => Evidence::of(
                    &cycles.with_leads(&left, layout.order),
                    weights.as_deref(),
                    noise,
                    layout.order,
                    cells,
                ),
                None => Evidence::of(&left, None, noise, layout.order, cells),
            }
        });
        (self.autoregressions, self.shared) = Autoregression::learn(&evidence);
    }

    fn learn_cycles(&mut self, values: &[Vec<f64>]) {
        let layout = self.layout;
        let Some(calendar) = layout.calendar.filter(|_| self.is_cyclic.contains(&true)) else {
            return;
        };
        let left = layout.each(|line| self.autoregressions[line].whiten(&weighted_sum(&self.terms[line], values)));
        let (mut cyclic, mut cells) = (Vec::new(), vec![0.0; calendar.days()]);
        for line in (0..values.len()).filter(|&line| self.is_cyclic[line]) {
            cyclic.push(&left[line][..]);
            layout.series[line]
                .iter()
                .for_each(|(node, _)| cells[calendar.day_of(node)] += 1.0);
        }
        self.cycles = Cycles::learn(calendar, &cyclic, &cells);
        self.is_cyclic = layout.each(|line| {
            self.cycles.as_ref().is_some_and(|cycles| {
                let (before, after) = (&left[line], cycles.whiten(&left[line]));
                // Akaike's criterion, with the cost of the coefficients shared out.
                let cost = 2.0 * cycles.freedom() as f64 / (cyclic.len() * layout.nodes) as f64;
                inner(&after, &after) * (1.0 + cost) < inner(before, before)
            })
        });
    }

    /// The filter of cycles, if this series has it.
    pub fn cycles_of(&self, line: usize) -> Option<&Cycles<'a>> {
        self.cycles.as_ref().filter(|_| self.is_cyclic[line])
    }

    fn without_cycles(&self, line: usize, values: Vec<f64>) -> Vec<f64> {
        self.cycles_of(line)
            .map(|cycles| cycles.whiten(&values))
            .unwrap_or(values)
    }

    /// How the series move once what their own pasts predict is taken out.
    pub fn movements(&self, values: &[Vec<f64>]) -> Movements {
        // Series can be compared only under the same filter, which is that of most of them.
        let cyclic = self.is_cyclic.iter().filter(|&&is_cyclic| is_cyclic).count();
        let cycles = self.cycles.as_ref().filter(|_| 2 * cyclic >= values.len());
        let errors = |line: usize| {
            let errors = self.shared.whiten(&values[line]);
            cycles.map(|cycles| cycles.whiten(&errors)).unwrap_or(errors)
        };
        Movements::new(values.len(), self.layout.nodes, self.layout.run(), errors)
    }

    /// `Wᵀ (W values + noise)` at the missing nodes. `add_noise` is given the errors of a series.
    pub fn gradient(&self, values: &[Vec<f64>], add_noise: impl Fn(usize, &mut [f64]) + Sync) -> Vec<Vec<f64>> {
        let pulls = self.layout.each(|line| {
            let autoregression = &self.autoregressions[line];
            let mut errors = self.without_cycles(line, autoregression.whiten(&weighted_sum(&self.terms[line], values)));
            add_noise(line, &mut errors);
            autoregression.spread(
                self.cycles_of(line)
                    .map(|cycles| cycles.spread(&errors))
                    .unwrap_or(errors),
            )
        });
        self.layout.each(|line| {
            let all = weighted_sum(&self.uses[line], &pulls);
            self.layout.missing[line]
                .iter()
                .map(|&node| all[node as usize])
                .collect()
        })
    }

    /// The earlier series that predict one, with their coefficients.
    pub fn predictors(&self, line: usize) -> impl Iterator<Item = (usize, f64)> {
        self.terms[line][1..].iter().map(|&(peer, weight)| (peer, -weight))
    }

    /// The series in whose errors one stands, with its weight there. The first is itself.
    pub fn users(&self, line: usize) -> &[(usize, f64)] {
        &self.uses[line]
    }

    /// What some of those add to that series' block of `Wᵀ W`, with the filter of cycles taken for a plain factor.
    pub fn precision(&self, users: &[(usize, f64)]) -> Precision {
        let part = |&(user, weight): &(usize, f64)| {
            let cyclic = self.cycles_of(user).map_or(1.0, Cycles::mean_precision);
            (weight * weight * cyclic, &self.autoregressions[user])
        };
        Precision::new(&users.iter().map(part).collect::<Vec<_>>(), self.layout.nodes)
    }
}
