//! How many segments there are. Centres are added one by one, and each partition is judged by its inertia, and as a
//! mixture of Gaussians with one covariance.
//!
//! Distinct groups show as an *elbow*: a count after which both stop improving. Most real tables have none, and the count
//! at which their likelihood happens to peak is chance. The height of the whole curve is steady, so that gives theirs.

use super::kmeans::Cloud;
use super::mixture::PartitionJudge;
use mc_numeric::parallel;

/// The most segments that are found unasked.
const MOST: usize = 16;
/// The cost in nats of each parameter, and the least gain for each point that is not chance.
const EVIDENCE: (f64, f64) = (1.75, 0.02);
/// An elbow is judged against this many further counts. The search ends after as many that gain nothing.
const WINDOW: usize = 4;
/// There is an elbow where the likelihood, or the inertia, improves this many times faster before than after.
/// Shares of the two add up.
const SHARP: (f64, f64) = (15.0, 3.0);
/// Two clusters are apart from this many standard deviations. The halves of an even spread have 3.5 between them.
const APART: f64 = 4.0;
/// Groups lie far apart if each gains this many nats, as two do whose centres differ by six standard deviations.
const FAR_APART: f64 = 0.45;
/// With no elbow, there is a segment for each such gain in nats that 9 to 16 of them give.
const GAIN_PER_SEGMENT: f64 = 0.29;
const EM_ROUNDS: usize = 6;

/// How partitions improve with their count, from 1.
struct Curve {
    /// In nats for each point, less the cost of the parameters.
    gains: Vec<f64>,
    /// The inertia that they remove.
    explained: Vec<f64>,
    /// The gap between their closest two clusters.
    gaps: Vec<f64>,
    /// The cost of one more segment.
    cost: f64,
}

/// The least mean slope that leads up to `place`, and the greatest that leads on from it.
fn slopes(curve: &[f64], place: usize) -> (f64, f64) {
    let slope = |other: usize| (curve[other] - curve[place]) / (other as f64 - place as f64);
    let later = place + 1..curve.len().min(place + 1 + WINDOW);
    (
        (0..place).map(slope).fold(f64::MAX, f64::min),
        later.map(slope).fold(0.0, f64::max),
    )
}

impl Curve {
    /// Partitions the points of `view`, and judges that on `cloud`, which has the same lines.
    fn trace(cloud: &Cloud, view: &Cloud, seed: u64) -> Self {
        let cost = EVIDENCE.0 * (cloud.points.ncols() + 1) as f64 / cloud.weights.iter().sum::<f64>();
        let judge = PartitionJudge::of(cloud);
        let mut clusters = view.cluster(1, 1, seed);
        let (single, inertia) = (judge.likelihood(&clusters, 1), clusters.inertia);
        let mut curve = Self {
            gains: vec![0.0],
            explained: vec![0.0],
            gaps: vec![0.0],
            cost,
        };
        let mut best = 0;
        let mut next = view.grow(&clusters, seed);
        for place in 1..(MOST + WINDOW).min(cloud.weights.len() / 5) {
            let Some(grown) = next.filter(|_| place <= best.max(1) + WINDOW) else {
                break;
            };
            clusters = grown;
            let likelihood;
            (likelihood, next) =
                parallel::join(|| judge.likelihood(&clusters, EM_ROUNDS), || view.grow(&clusters, seed));
            curve.gains.push(likelihood - single - cost * place as f64);
            curve.gaps.push(view.least_gap(&clusters));
            curve.explained.push(inertia - clusters.inertia);
            if curve.gains[place] > curve.gains[best] + EVIDENCE.1 {
                best = place;
            }
        }
        curve
    }

    /// The count at the sharpest elbow, or at a later one whose groups are all apart, as a rare one is. And its gain.
    fn elbow(&self) -> Option<(usize, f64)> {
        let sharpness = |place: usize| {
            let (gain, gain_after) = slopes(&self.gains, place);
            let (fall, fall_after) = slopes(&self.explained, place);
            // A few points make the gains noisy.
            let by_gain = gain / gain_after.max(self.cost.max(EVIDENCE.1) / 2.0);
            let by_inertia = fall / fall_after.max(f64::MIN_POSITIVE);
            let has_most_gain = self.gains[place] > 0.5 * self.best_up_to(MOST);
            (gain > EVIDENCE.1 && has_most_gain)
                .then(|| (place, by_gain / SHARP.0 + (by_inertia - 1.0) / (SHARP.1 - 1.0)))
        };
        let elbows = (1..self.gains.len().min(MOST))
            .filter_map(sharpness)
            .filter(|elbow| elbow.1 >= 1.0);
        let sharpest = elbows.clone().max_by(|a, b| a.1.total_cmp(&b.1))?.0;
        let apart = elbows.map(|elbow| elbow.0).filter(|&place| self.gaps[place] > APART);
        let place = apart.fold(sharpest, usize::max);
        Some((place + 1, self.gains[place]))
    }

    /// The best gain of at most `count` segments.
    fn best_up_to(&self, count: usize) -> f64 {
        self.gains.iter().copied().take(count).fold(0.0, f64::max)
    }
}

/// How many segments the points support.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Count {
    pub segments: usize,
    /// Whether they are groups that lie far apart.
    pub is_clear: bool,
}

/// `levelled` is another view of the same lines, which may be partitioned instead.
pub fn estimate(cloud: &Cloud, levelled: Option<&Cloud>, seed: u64) -> Count {
    let curves: Vec<Curve> = [Some(cloud), levelled]
        .into_iter()
        .flatten()
        .map(|view| Curve::trace(cloud, view, seed))
        .collect();
    let merit = |&(count, gain): &(usize, f64)| gain - EVIDENCE.1 * count as f64;
    if let Some((segments, gain)) = curves
        .iter()
        .filter_map(Curve::elbow)
        .max_by(|a, b| merit(a).total_cmp(&merit(b)))
    {
        return Count {
            segments,
            is_clear: gain > FAR_APART * (segments - 1) as f64,
        };
    }
    let best_up_to = |count: usize| curves.iter().map(|curve| curve.best_up_to(count)).fold(0.0, f64::max);
    let height = (MOST / 2 + 1..=MOST).map(best_up_to).sum::<f64>() / (MOST / 2) as f64;
    let most = curves[0].gains.len().clamp(2, MOST);
    let segments = if height > EVIDENCE.1 {
        ((height / GAIN_PER_SEGMENT).round() as usize).clamp(2, most)
    } else {
        1
    };
    Count {
        segments,
        is_clear: false,
    }
}
