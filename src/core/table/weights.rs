//! Learns from held-out cells how much each stage counts in one column.

use super::estimate::Estimate;
use mc_numeric::linalg::Small;

/// The prior standard deviation of a weight.
const PRIOR_SPREAD: f64 = 0.35;
/// The evidence of about this many groups of cells, or fewer, is discounted.
const FEW_GROUPS: f64 = 3.0;

/// The weights that are not negative, add up to 1, and minimise `wᵀ · quadratic · w − 2 · linear · w`.
/// Each step moves weight between two stages, as far as helps.
fn on_simplex(quadratic: &Small, linear: &[f64], mut weights: Vec<f64>) -> Vec<f64> {
    let size = weights.len();
    for _ in 0..200 {
        for (to, from) in (0..size).flat_map(|to| (0..to).map(move |from| (to, from))) {
            let slope = |at: usize| (0..size).map(|k| quadratic[(at, k)] * weights[k]).sum::<f64>() - linear[at];
            let curvature = quadratic[(to, to)] + quadratic[(from, from)] - 2.0 * quadratic[(to, from)];
            if curvature > 0.0 {
                let step = ((slope(from) - slope(to)) / curvature)
                    .max(-weights[to])
                    .min(weights[from]);
                (weights[to], weights[from]) = (weights[to] + step, weights[from] - step);
            }
        }
    }
    weights
}

/// The mix of the `stages` that is nearest to the `truths`, in the `cases` that have these numbers. It is pulled toward
/// the `prior` weights, the more so the fewer and the noisier the cases are.
pub fn stack(stages: &[Vec<Estimate>], truths: &[Estimate], cases: &[usize], prior: &[f64]) -> Vec<f64> {
    let size = stages.len();
    let mut products = Small::zeros(size, size);
    for (a, b) in (0..size).flat_map(|a| (0..=a).map(move |b| (a, b))) {
        let each = cases
            .iter()
            .map(|&case| truths[case].product_of_changes(&stages[a][case], &stages[b][case]));
        products[(a, b)] = each.sum();
        products[(b, a)] = products[(a, b)];
    }
    let freely = nalgebra::DVector::from_vec(on_simplex(&products, &vec![0.0; size], prior.to_vec()));
    let noise = freely.dot(&(&products * &freely)) / (cases.len() as f64 - 1.0).max(1.0);
    let pull = noise.max(0.0) / PRIOR_SPREAD.powi(2);
    let linear: Vec<f64> = prior.iter().map(|weight| pull * weight).collect();
    on_simplex(
        &(products + Small::identity(size, size) * pull),
        &linear,
        prior.to_vec(),
    )
}

/// Evidence on how far estimates should move toward a later stage's: the regression of their errors on that move.
#[derive(Clone, Default)]
pub struct Evidence {
    /// For each group of cells that were hidden together, the sums of `move · error` and of `move · move`.
    groups: Vec<(f64, f64)>,
    last: Option<usize>,
}

impl Evidence {
    /// Cells of one `group` come one after another.
    pub fn add(&mut self, group: usize, present: &Estimate, proposed: &Estimate, truth: &Estimate) {
        if self.last.replace(group) != Some(group) {
            self.groups.push((0.0, 0.0));
        }
        let sums = self.groups.last_mut().expect("there is a group");
        sums.0 += present.product_of_changes(proposed, truth);
        sums.1 += present.product_of_changes(proposed, proposed);
    }

    /// That of several columns together. Each counts as one group, and as much as any other.
    pub fn pooled<'a>(columns: impl Iterator<Item = &'a Self>) -> Self {
        let as_group = |(pull, size): (f64, f64)| (size > 0.0).then(|| ((pull / size).clamp(0.0, 1.0), 1.0));
        Self {
            groups: columns.map(Self::sums).filter_map(as_group).collect(),
            last: None,
        }
    }

    fn sums(&self) -> (f64, f64) {
        self.groups
            .iter()
            .fold((0.0, 0.0), |sums, own| (sums.0 + own.0, sums.1 + own.1))
    }

    /// The share of the move to make. It departs from `usual` by `1 − (sigmas / t)²` of the way to the best one, which
    /// is `t` standard errors off. Those are the jackknife's, so one far cell proves nothing. Two that agree prove
    /// little more, so it departs by less where a few groups make up most of the move.
    pub fn weight(&self, usual: f64, sigmas: f64) -> f64 {
        let (pull, size) = self.sums();
        if size <= 0.0 {
            return usual;
        }
        let best = pull / size;
        let shift = |own: &(f64, f64)| (own.0 - best * own.1) / (size - own.1);
        let variance: f64 = self.groups.iter().map(|own| shift(own).powi(2)).sum();
        let effective = size * size / self.groups.iter().map(|own| own.1 * own.1).sum::<f64>();
        let trust = (1.0 - sigmas * sigmas * variance / (best - usual).powi(2)) * -(-effective / FEW_GROUPS).exp_m1();
        if self.groups.len() > 2 && trust > 0.0 {
            usual + trust * (best.clamp(0.0, 1.0) - usual)
        } else {
            usual
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use mc_numeric::random::gaussian;

    #[test]
    fn independent_errors_are_weighed_by_their_precisions() {
        let (noise, count) = (gaussian(20_000, 3, 1), 20_000);
        let stage = |column: usize, size: f64| {
            noise
                .column(column)
                .iter()
                .map(|error| Estimate::number(size * error))
                .collect()
        };
        // The last stage only doubles the first one's errors, and would need a negative weight.
        let stages = [stage(0, 1.0), stage(1, 2.0), stage(0, 2.0)];
        let weights = stack(
            &stages,
            &vec![Estimate::number(0.0); count],
            &Vec::from_iter(0..count),
            &[0.0, 0.0, 1.0],
        );
        assert!(
            weights
                .iter()
                .zip([0.8, 0.2, 0.0])
                .all(|(found, right)| (found - right).abs() < 0.02),
            "{weights:?}"
        );
    }

    #[test]
    fn many_cells_prove_a_move_and_one_far_cell_does_not() {
        let noise = gaussian(400, 2, 2);
        let weight = |right_share: f64, far: f64| {
            let mut evidence = Evidence::default();
            let cases = noise
                .rows()
                .into_iter()
                .map(|own| [own[0], right_share * own[0] + 0.3 * own[1]]);
            for (group, case) in cases.chain([[far; 2]]).enumerate() {
                let [proposed, truth] = case.map(Estimate::number);
                evidence.add(group, &Estimate::number(0.0), &proposed, &truth);
            }
            evidence.weight(0.0, 1.5)
        };
        assert!((weight(0.6, 0.0) - 0.6).abs() < 0.05);
        assert_eq!(weight(0.0, 1000.0), 0.0);
    }
}
