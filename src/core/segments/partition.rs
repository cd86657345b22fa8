//! Chooses the partition of one axis, numbers its segments, and tags every line.

use super::count::{Count, estimate};
use super::embedding::{Completed, Embedding, View};
use super::kmeans::{Cloud, Clusters};
use super::mixture::PartitionJudge;
use super::presence::{Placed, Presence};
use crate::model::{Model, Segment, Segments, Tag, best_matches, square_distance};
use crate::schema::Dataset;
use mc_numeric::control::{checkpoint, enter_phase};
use mc_numeric::linalg::{Small, Tall};
use mc_numeric::matrix::{Axis, Pair, Region};
use mc_numeric::random::HashSplit;

/// The lines that the number of segments is estimated from, and that the centres are then found from.
const SAMPLES: (usize, usize) = (2000, 4000);
/// The starts of k-means. With few points, it gets as many more as take the same time, up to a limit.
const STARTS: usize = 12;
const MOST_STARTS: usize = 200;
/// The gain, in nats for each line, for which an answer that is less to be expected is taken.
const LEAST_GAIN: f64 = 0.1;
/// A partition is as good as the best if its inertia is under this multiple of that one's.
const AS_GOOD: f64 = 1.02;
const MOST_BISECTED: usize = 16;
/// A refresh moves the old centres by this many rounds, which follows the data without wandering off.
const REFRESH_ROUNDS: usize = 2;
/// What presence counts for beside ratings, unless it shows distinct groups. Who rated what follows the year more than taste.
const BESIDE_RATINGS: f64 = 0.25;

/// What segments are found from.
pub struct Evidence<'a> {
    pub data: &'a Dataset,
    pub completed: Completed,
    pub presence: Option<Presence>,
}

/// The segments of a model's last fit, and the number that each present line had in them.
pub struct Earlier<'a> {
    pub segments: &'a Segments,
    pub numbers: Vec<Option<u32>>,
    /// So little has changed that no other segments are sought.
    pub is_settled: bool,
}

/// A sample of the lines, in the embedding and with their levels taken out.
struct Sample {
    lines: Vec<usize>,
    cloud: Cloud,
    levelled: Option<Cloud>,
}

impl Sample {
    fn new(embedding: &Embedding, most: usize, seed: u64) -> Self {
        let weights = &embedding.weights;
        // Lines are drawn in proportion to their weights, so that the best known are not lost among the others.
        let split = HashSplit::new(seed, "segments");
        let rate = most as f64 / weights.iter().sum::<f64>();
        let mut lines: Vec<usize> = (0..weights.len())
            .filter(|&line| split.draw(line, 0) < rate * weights[line])
            .collect();
        let mut weights: Vec<f64> = weights
            .iter()
            .map(|&weight| if rate < 1.0 { 1.0 } else { weight.max(1.0 / rate) })
            .collect();
        if lines.is_empty() {
            lines.push(0);
            weights[0] = 1.0;
        }
        let cloud = |view: &View| Cloud::of(&view.points, &weights, &lines);
        Self {
            cloud: cloud(&embedding.whole),
            levelled: embedding.levelled.as_ref().map(cloud),
            lines,
        }
    }

    /// Also says whether the levels were taken out, as they are if they only blur distinct groups.
    fn partition(&self, count: usize, starts: usize, seed: u64) -> (Clusters, bool) {
        let whole = self.cloud.cluster(count, starts, seed);
        let levelled = self
            .levelled
            .as_ref()
            .filter(|_| count > 1)
            .map(|cloud| cloud.cluster(count, starts, seed));
        match levelled
            .filter(|other| hard_likelihood(&self.cloud, other) > hard_likelihood(&self.cloud, &whole) + LEAST_GAIN)
        {
            Some(other) => (other, true),
            None => (whole, false),
        }
    }
}

/// Of the labels as they are, with no EM to mend them.
fn hard_likelihood(cloud: &Cloud, clusters: &Clusters) -> f64 {
    PartitionJudge::of(cloud).likelihood(clusters, 1)
}

/// The old segments' members, moved a little, if every one of those segments still has some.
fn carried_on(cloud: &Cloud, lines: &[usize], earlier: &Earlier) -> Option<Clusters> {
    let position = |place: usize| {
        earlier
            .segments
            .all
            .iter()
            .position(|segment| Some(segment.number) == earlier.numbers[lines[place]])
    };
    let centres: Vec<Vec<f64>> = cloud
        .means(earlier.segments.all.len(), position)
        .into_iter()
        .collect::<Option<_>>()?;
    Some(cloud.improve(centres, REFRESH_ROUNDS))
}

/// Numbers new segments by size. One that shares most of its members with an old one takes its number instead.
fn number(segments: &mut Segments, positions: &[usize], earlier: Option<&Earlier>) {
    let old = earlier.map_or(&[][..], |earlier| &earlier.segments.all);
    let mut likeness = Small::zeros(segments.all.len(), old.len());
    for (&position, number) in positions
        .iter()
        .zip(earlier.iter().flat_map(|earlier| &earlier.numbers))
    {
        if let Some(before) = old.iter().position(|segment| Some(segment.number) == *number) {
            likeness[(position, before)] += 2.0 / (segments.all[position].size + old[before].size) as f64;
        }
    }
    let matches = best_matches(&likeness, 0.0);
    let mut by_size: Vec<usize> = (0..segments.all.len())
        .filter(|&position| segments.all[position].size > 0)
        .collect();
    by_size.sort_by_key(|&position| std::cmp::Reverse(segments.all[position].size));
    segments.last = earlier.map_or(0, |earlier| earlier.segments.last);
    for position in by_size {
        segments.last += u32::from(matches[position].is_none());
        segments.all[position].number = matches[position].map_or(segments.last, |before| old[before].number);
    }
}

fn estimated_count(embedding: &Embedding, seed: u64) -> Count {
    let small = Sample::new(embedding, SAMPLES.0, seed);
    estimate(&small.cloud, small.levelled.as_ref(), seed)
}

/// All that the lines of `axis` are placed by: their values, and which cells they have where that tells something.
/// Also says whether that counts in full. Both choices are those of the `settled` segments, if there are any.
fn embed(
    model: &Model,
    evidence: &Evidence,
    axis: Axis,
    wanted: Option<usize>,
    settled: Option<&Segments>,
    seed: u64,
) -> (Embedding, Option<(Placed, bool)>) {
    let Evidence {
        data,
        completed,
        presence,
    } = evidence;
    let embedding = completed.embed(axis, wanted.map_or(0, |count| count - 1), seed);
    // In a table that is mostly full, a hole is more often an accident than a choice, so the values come first.
    let tells = |_: &&Presence| {
        let has_no_groups = || estimated_count(&embedding, seed).segments == 1;
        completed.is_sparse() || settled.map_or_else(has_no_groups, |old| old.presence.is_some())
    };
    let Some(presence) = presence.as_ref().filter(tells) else {
        return (embedding, None);
    };
    let lines = &model.profiles[axis];
    let mut placed = presence.place(axis);
    if let Some(categories) = &data.categories[axis] {
        categories.place_new_lines(&mut placed.points, |line| lines[line].cells > 0);
    }
    let is_clear = || estimated_count(&Embedding::of_presence(&placed, lines), seed).is_clear;
    let counts_in_full = !completed.is_rating || settled.map_or_else(is_clear, |old| old.presence_counts_in_full);
    if !counts_in_full {
        placed.points *= BESIDE_RATINGS;
        placed.directions *= BESIDE_RATINGS;
    }
    (embedding.with_presence(&placed, lines), Some((placed, counts_in_full)))
}

/// The clusters, and whether they are of the levelled points.
fn choose(
    embedding: &Embedding,
    wanted: Option<usize>,
    earlier: Option<&Earlier>,
    seed: u64,
) -> (Sample, Clusters, bool) {
    let sample = Sample::new(embedding, SAMPLES.1, seed);
    let settled = earlier.filter(|earlier| earlier.is_settled && sample.levelled.is_none());
    if let Some(kept) = settled.and_then(|earlier| carried_on(&sample.cloud, &sample.lines, earlier)) {
        return (sample, kept, false);
    }
    let count = wanted.unwrap_or_else(|| estimated_count(embedding, seed).segments);
    let starts = (STARTS * SAMPLES.1 / sample.lines.len()).clamp(STARTS, MOST_STARTS);
    let (mut fresh, levelled) = sample.partition(count, if count > 1 { starts } else { 1 }, seed);
    // Tastes shade into each other, so many partitions are almost equally good. One that no seed decides is preferred.
    if embedding.levelled.is_none() && (2..=MOST_BISECTED).contains(&count) {
        fresh = sample
            .cloud
            .bisect(count)
            .filter(|steady| steady.inertia < AS_GOOD * fresh.inertia)
            .unwrap_or(fresh);
    }
    let cloud = sample.levelled.as_ref().filter(|_| levelled).unwrap_or(&sample.cloud);
    // Tags that people have named are kept, unless new ones are much more likely.
    let merit =
        |clusters: &Clusters| hard_likelihood(&sample.cloud, clusters) - LEAST_GAIN * clusters.centres.len() as f64;
    let is_enough = |old: &Clusters| {
        wanted.is_none_or(|count| count == old.centres.len()) && merit(old) + 2.0 * LEAST_GAIN >= merit(&fresh)
    };
    let kept = earlier
        .and_then(|earlier| carried_on(cloud, &sample.lines, earlier))
        .filter(is_enough);
    (sample, kept.unwrap_or(fresh), levelled)
}

/// Gives each line of `axis` its tag, in as many segments as are `wanted`, or else as the data supports.
pub fn attach(
    model: &mut Model,
    evidence: &Evidence,
    axis: Axis,
    wanted: Option<usize>,
    earlier: Option<&Earlier>,
    seed: u64,
) {
    enter_phase("finding segments");
    let settled = earlier
        .filter(|earlier| earlier.is_settled)
        .map(|earlier| earlier.segments);
    let (mut embedding, presence) = embed(model, evidence, axis, wanted, settled, seed);
    let (placed, counts_in_full) = presence.unzip();
    let (sample, clusters, levelled) = choose(&embedding, wanted, earlier, seed);
    let (reliability, half_known) = (std::mem::take(&mut embedding.reliability), embedding.half_known);
    let View {
        points,
        map,
        directions,
    } = embedding.into_view(levelled);
    let mass = sample.cloud.weights.iter().sum::<f64>() * points.ncols() as f64;
    let cloud = sample.levelled.as_ref().filter(|_| levelled).unwrap_or(&sample.cloud);
    let segment = |(label, centre): (usize, &Vec<f64>)| Segment {
        number: 0,
        size: clusters.labels.iter().filter(|&&own| own == label).count(),
        centre: centre.clone(),
    };
    let mut segments = Segments {
        all: clusters.centres.iter().enumerate().map(segment).collect(),
        last: 0,
        within: clusters.inertia / mass,
        total: cloud.improve(vec![vec![0.0; points.ncols()]], 1).inertia / mass,
        map,
        presence: placed.as_ref().map(|placed| placed.half_known),
        presence_counts_in_full: counts_in_full == Some(true),
        half_known: Some(half_known),
    };
    let point = |line: usize| points.row(line).to_vec();
    let classify = |line: usize| {
        checkpoint();
        segments.classify(&point(line), reliability[line])
    };
    let (positions, scores): (Vec<usize>, Vec<f32>) = (0..points.nrows()).map(classify).unzip();
    segments.all.iter_mut().for_each(|segment| segment.size = 0);
    positions.iter().for_each(|&position| segments.all[position].size += 1);
    number(&mut segments, &positions, earlier);

    let prominence = |line: usize| {
        let distance = square_distance(&point(line), &segments.all[positions[line]].centre)
            / (segments.within * points.ncols() as f64).max(1e-12);
        f64::from(scores[line]) * f64::from(model.profiles[axis][line].cells).ln_1p() / (1.0 + 0.02 * distance)
    };
    let mut order: Vec<(f64, usize)> = (0..positions.len()).map(|line| (prominence(line), line)).collect();
    order.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut places = vec![0; segments.all.len()];
    for (_, line) in order {
        places[positions[line]] += 1;
        let tag = model.profiles[axis][line].segment.get_or_insert_default();
        *tag = Tag {
            number: segments.all[positions[line]].number,
            score: scores[line],
            place: places[positions[line]],
            ..std::mem::take(tag)
        };
    }
    segments.all.retain(|segment| segment.size > 0);
    segments.all.sort_by_key(|segment| segment.number);
    if axis == Axis::Row && segments.all.len() > 1 && !model.head.is_events() {
        let steps = |all: &Tall, col: usize| all.row(col).iter().map(|&step| step as f32).collect();
        for (col, profile) in model.profiles.cols.iter_mut().enumerate() {
            let tag = profile.segment.get_or_insert_default();
            tag.direction = steps(&directions, col);
            tag.presence = placed
                .as_ref()
                .map(|placed| steps(&placed.directions, col))
                .unwrap_or_default();
        }
    }
    model.head.segments[axis] = Some(segments);
}

/// The rows and the columns each cut into `count` clusters, as the members of each.
pub fn checkerboard(completed: &Completed, count: usize, seed: u64) -> Vec<Region> {
    let labels = Pair::from_fn(|axis| {
        let embedding = completed.embed(axis, count - 1, seed);
        let weights = embedding.weights.clone();
        let (_, clusters, levelled) = choose(&embedding, Some(count), None, seed);
        let points = embedding.into_view(levelled).points;
        Cloud::of(&points, &weights, &Vec::from_iter(0..points.nrows()))
            .improve(clusters.centres, 1)
            .labels
    });
    let members = |labels: &[usize], label: usize| {
        (0..)
            .zip(labels)
            .filter(|(_, own)| **own == label)
            .map(|(line, _)| line)
            .collect()
    };
    (0..count)
        .map(|label| labels.map(|labels| members(labels, label)))
        .collect()
}
