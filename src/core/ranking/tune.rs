//! Chooses a ranking's settings: one after another, each kept at its usual value unless held-out cells prefer another.

use super::IsLiked;
use super::trial::{Judges, Trial};
use crate::comparison::Comparison;
use crate::holdout::{Split, latest_entries, random_cells, random_entries};
use crate::model::{Clock, Repeats, Settings, Trend};
use crate::options::{Effort, Options};
use crate::schema::Dataset;
use crate::targeted::budget;
use mc_numeric::control::{enter_phase, reserve};
use mc_numeric::matrix::{Axis, Pair};
use mc_numeric::random::HashSplit;

/// The first is the usual one. Links must be steadier to foretell the future than to fill in the past.
const PENALTIES: [(f32, f32); 3] = [(25.0, 0.6), (8.0, 0.5), (150.0, 1.0)];
const PENALTIES_OVER_TIME: [(f32, f32); 3] = [(100.0, 1.0), (25.0, 0.6), (600.0, 1.0)];
/// The share of the entries that is hidden at random.
const HIDDEN_AT_RANDOM: f64 = 0.15;
/// The share of the entries in each of the latest periods.
const PERIOD: f64 = 0.1;
/// One period can be a holiday, or have few known rows. A table has as many as these entries allow, up to three.
const ENTRIES_IN_ALL_PERIODS: usize = 1_200_000;
/// Past this many entries, some of the rows stand for all.
const MOST_ENTRIES: f64 = 2e6;
const JUDGES: Judges = Judges {
    rows: 6000,
    cells: 300_000,
    scores: 60_000_000,
};
/// Cells that are hidden at random judge fewer settings, and need only the judges that have this many.
const JUDGING_CELLS_AT_RANDOM: usize = 100_000;
/// The standard errors by which a setting must beat the one so far.
const SIGMAS: f64 = 1.0;
/// Choices can be foreseen if a list in random order gains under this share of ours, beyond chance.
const FORESEEABLE: f64 = 0.8;

/// What held-out cells showed.
pub struct Tuned {
    pub settings: Settings,
    /// Whether rows choose their columns in a way that can be foreseen at all.
    pub is_foreseeable: bool,
}

/// The settings that do best on most tables like `data`.
pub fn usual_settings(data: &Dataset, options: &Options) -> Settings {
    let is_timed = data.with_times(Clock::of).is_some();
    let counted = || 1.0 - data.cells.cells() as f64 / data.cells.values().iter().sum::<f64>();
    let repeated = data.listed_repeats().unwrap_or_else(counted).clamp(0.01, 1.0) as f32;
    Settings {
        penalty: if is_timed { PENALTIES_OVER_TIME[0] } else { PENALTIES[0] },
        popularity: if is_timed { 0.3 } else { 0.001 },
        // Not tuned, since most tables have too few short rows to judge it.
        newcomer: 0.3,
        rarity: 0.0,
        disliked: 1.0,
        memory: None,
        trend: is_timed.then_some(Trend {
            strength: 0.75,
            half_life: 1.0 / 32.0,
        }),
        repeats: options.repeats.then_some(Repeats {
            weight: 2.0 * repeated,
            half_life: 0.5,
            again: 1.0,
        }),
        features: data
            .categories
            .map(|categories| if categories.is_some() { 0.25 } else { 0.0 }),
    }
}

/// The settings so far, and the trials that judge any change to them.
struct Search<'a> {
    trials: Vec<Trial<'a>>,
    settings: Settings,
    /// Each judge's NDCG under them.
    gains: Vec<f64>,
}

impl Search<'_> {
    /// For each of the `settings`, each judge's NDCG.
    fn judge(&mut self, settings: &[Settings]) -> Vec<Vec<f64>> {
        let by_judge: Vec<Vec<f64>> = self.trials.iter_mut().flat_map(|trial| trial.judge(settings)).collect();
        (0..settings.len())
            .map(|k| by_judge.iter().map(|gains| gains[k]).collect())
            .collect()
    }

    /// Takes the best of the `others`, if it is clearly better than the settings so far.
    fn take_best(&mut self, others: impl Iterator<Item = (Settings, Vec<f64>)>) {
        let against = |gains: &[f64]| Comparison::of(self.gains.iter().copied().zip(gains.iter().copied()));
        let better = others.filter(|other| against(&other.1).is_better_by(SIGMAS));
        if let Some(best) = better.max_by(|a, b| against(&a.1).gain.total_cmp(&against(&b.1).gain)) {
            (self.settings, self.gains) = best;
        }
    }

    /// Tries each of the `values`, which `set` puts into the settings.
    fn consider<T: Copy>(&mut self, values: &[T], set: impl Fn(&mut Settings, T)) {
        let mut all = vec![self.settings];
        for &value in values {
            let mut changed = self.settings;
            set(&mut changed, value);
            all.extend((!all.contains(&changed)).then_some(changed));
        }
        if all.len() > 1 {
            let mut judged = self.judge(&all);
            self.gains = judged.remove(0);
            self.take_best(all.into_iter().skip(1).zip(judged));
        }
    }

    /// A lighter penalty does some of what rarity does, so the two are chosen together.
    fn choose_links(&mut self, penalties: &[(f32, f32)], seed: u64) {
        self.trials.iter_mut().for_each(|trial| trial.learn(penalties, seed));
        enter_phase("tuning the ranking");
        let mut judged = Vec::new();
        for (position, &penalty) in penalties.iter().enumerate() {
            self.trials.iter_mut().for_each(|trial| trial.use_penalty(position));
            let all = [0.0, 0.1, 0.2, 0.3].map(|rarity| Settings {
                penalty,
                rarity,
                ..self.settings
            });
            judged.extend(all.into_iter().zip(self.judge(&all)));
        }
        (self.settings, self.gains) = judged.remove(0);
        self.take_best(judged.into_iter());
        let position = penalties.iter().position(|&penalty| penalty == self.settings.penalty);
        self.trials
            .iter_mut()
            .for_each(|trial| trial.use_penalty(position.unwrap_or(0)));
    }

    fn choose_trend(&mut self) {
        let trends = [1.0 / 8.0, 1.0 / 32.0, 1.0 / 128.0]
            .map(|half_life| [0.0, 0.4, 0.75, 1.1, 1.5].map(|strength| Trend { strength, half_life }));
        self.consider(trends.as_flattened(), |settings, trend| settings.trend = Some(trend));
    }

    fn choose_repeats(&mut self, usual: Repeats) {
        let weights = [1.0, 0.3, 0.0].map(|again| [1.0, 0.1, 0.3, 3.0, 10.0].map(|factor| (again, factor)));
        self.consider(weights.as_flattened(), |settings, (again, factor)| {
            settings.repeats = Some(Repeats {
                again,
                weight: factor * usual.weight,
                ..usual
            });
        });
        if self.trials.iter().any(Trial::has_clock) {
            self.consider(&[2.0, 0.125, 1.0 / 32.0], |settings, half_life| {
                settings.repeats = settings.repeats.map(|repeats| Repeats { half_life, ..repeats });
            });
        }
    }

    fn beats_random_order(&self) -> bool {
        let at_random = self.trials.iter().flat_map(Trial::gains_at_random);
        let comparison = Comparison::of(at_random.zip(self.gains.iter().copied()));
        comparison.is_better() && comparison.ratio < FORESEEABLE
    }
}

/// The latest few periods, each with all that came before it.
fn periods(data: &Dataset, effort: Effort) -> Vec<Split> {
    let most = if effort == Effort::Fast { 1 } else { 3 };
    // Merging a split takes a copy of its entries.
    let _memory = reserve(3 * budget::of_dataset(data));
    let mut splits: Vec<Split> = Vec::new();
    for _ in 0..(ENTRIES_IN_ALL_PERIODS / data.entries()).clamp(1, most) {
        let Some(split) = latest_entries(splits.last().map_or(data, |split| &split.0), PERIOD) else {
            break;
        };
        splits.push(split);
    }
    splits
}

/// Starts from the `usual` settings. Only splits `by_time` can judge what depends on time. `None` if nothing can judge.
fn search(splits: &[Split], by_time: bool, usual: Settings, is_liked: IsLiked, options: &Options) -> Option<Tuned> {
    let _memory = reserve(
        splits
            .iter()
            .map(|split| budget::of_dataset(&split.0) + budget::of_dataset(&split.1))
            .sum(),
    );
    let Judges { rows, cells, scores } = JUDGES;
    let count = splits.len().max(1);
    let judges = Judges {
        rows: rows / count,
        cells: if by_time {
            cells / count
        } else {
            JUDGING_CELLS_AT_RANDOM
        },
        scores: scores / count,
    };
    let trials: Vec<Trial> = splits
        .iter()
        .filter_map(|split| Trial::new(split, is_liked, usual.repeats.is_some(), judges, options.seed))
        .collect();
    let data = &splits.first().filter(|_| !trials.is_empty())?.0;
    let mut search = Search {
        trials,
        settings: usual,
        gains: Vec::new(),
    };
    let penalties = if by_time { &PENALTIES_OVER_TIME } else { &PENALTIES };
    search.choose_links(
        &penalties[..if options.effort == Effort::Fast {
            1
        } else {
            penalties.len()
        }],
        options.seed,
    );
    if let Some(repeats) = usual.repeats {
        search.choose_repeats(repeats);
    }
    if by_time && search.trials.iter().any(Trial::has_clock) {
        search.choose_trend();
        search.consider(&[Some(20.0), Some(3.0)], |settings, memory| settings.memory = memory);
    }
    // The last all but turns the links off, and would drown a row's own columns too.
    let popularities = [0.001, 0.1, 0.3, 1.0, 3.0, 30.0];
    search.consider(
        &popularities[..popularities.len() - usize::from(options.repeats)],
        |settings, popularity| settings.popularity = popularity,
    );
    if is_liked.is_some() {
        search.consider(&[0.4], |settings, disliked| settings.disliked = disliked);
    }
    let Pair { rows, cols } = data.categories.map(Option::is_some);
    for (axis, _) in [(Axis::Row, rows), (Axis::Col, cols)].into_iter().filter(|axis| axis.1) {
        search.consider(&[0.0, 0.5, 1.0], |settings, power| settings.features[axis] = power);
    }
    Some(Tuned {
        is_foreseeable: search.beats_random_order(),
        settings: search.settings,
    })
}

/// Tunes on the latest periods where there are times, and otherwise on entries that are hidden at random.
fn tune_from(usual: Settings, data: &Dataset, is_liked: IsLiked, options: &Options) -> Tuned {
    let share = MOST_ENTRIES / data.entries() as f64;
    let sampled = (share < 1.0).then(|| data.sample_with_history(share, options.seed));
    let original = |row: usize| sampled.as_ref().map_or(row, |(_, rows)| rows[row] as usize);
    let in_sample = is_liked.map(|is_liked| move |row, col, value| is_liked(original(row), col, value));
    let is_liked: IsLiked = in_sample.as_ref().map(|in_sample| in_sample as _);
    let data = sampled
        .as_ref()
        .map(|(sample, _)| sample)
        .filter(|sample| sample.cells.cells() > 0)
        .unwrap_or(data);
    let at_random = || {
        let draws = HashSplit::new(options.seed, "ranking");
        // Without repeats, a cell that is both hidden and kept would be lost to the judges.
        let split = if usual.repeats.is_some() {
            random_entries(data, HIDDEN_AT_RANDOM, draws)
        } else {
            random_cells(data, HIDDEN_AT_RANDOM, draws)
        };
        search(split.as_slice(), false, usual, is_liked, options)
    };
    match search(&periods(data, options.effort), true, usual, is_liked, options) {
        // A few judges can fail to show what all the rows would. Only values have another order to fall back on.
        Some(tuned) if !tuned.is_foreseeable && is_liked.is_some() => Tuned {
            is_foreseeable: at_random().is_some_and(|tuned| tuned.is_foreseeable),
            ..tuned
        },
        tuned => tuned.or_else(at_random).unwrap_or(Tuned {
            settings: usual,
            is_foreseeable: false,
        }),
    }
}

/// The settings for `data`.
pub fn tune(data: &Dataset, is_liked: IsLiked, options: &Options) -> Tuned {
    let usual = usual_settings(data, options);
    let is_counted =
        options.repeats && data.listed_repeats().is_none() && data.cells.values().iter().any(|&count| count > 1.0);
    if !is_counted {
        return tune_from(usual, data, is_liked, options);
    }
    // Repeats that come already counted cannot be hidden, so the judges would take them for rare.
    let mut tuned = tune_from(Settings { repeats: None, ..usual }, data, is_liked, options);
    tuned.settings.repeats = usual.repeats;
    tuned
}
