//! The stages of one model: fitting them, giving rows their lines, and gathering their proposals.

use super::listed::Parameters;
use super::means::{ColumnMeans, RowMeans};
use super::series::{DEPTHS, Series};
use super::{
    At, Cells, Fitted, Known, Lines, Listed, Proposal, Proposals, Proposed, Stage, TERMS, Terms, Training, Weighting,
    depth, each_stage,
};
use crate::plan::{Plan, Skipped};
use crate::schema::{Dataset, Schema};
use mc_numeric::control::checkpoint;
use mc_numeric::matrix::{Axis, Pair};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::LazyLock;

/// A cell whose background is this sure, in standard units, has been completed exactly.
const EXACT_VARIANCE: f64 = 1e-10;

static NO_LINES: LazyLock<Lines> = LazyLock::new(Lines::default);

/// For each row and column, what the stages keep with it, if anything.
pub type AllLines = Pair<Vec<Option<Box<Lines>>>>;

/// A model's stages. Their parameters and weights are stored in a section each, and the rest with the head.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Stages {
    #[serde(skip)]
    pub parameters: Parameters,
    #[serde(skip)]
    pub weights: Terms,
    /// The axis whose lines may have weights of their own.
    pub weighted_axis: Option<Axis>,
    /// For each depth in a series' gap, the factor on standard deviations there.
    pub spreads: Option<[f64; DEPTHS]>,
    /// By name: how many lines give a stage a weight of their own, and why a stage is not in use.
    pub own_weights: BTreeMap<String, usize>,
    pub skipped: BTreeMap<String, String>,
    /// No stage changes a cell whose background has less variance than this.
    pub exact_variance: f64,
}

impl Lines {
    /// Those that a line has, or else those of a line of which nothing is known.
    #[inline]
    pub fn or_none(lines: &Option<Box<Self>>) -> &Self {
        lines.as_deref().unwrap_or_else(|| &NO_LINES)
    }

    /// The memory that they take, about.
    pub fn bytes(&self) -> usize {
        let mut bytes = size_of::<Self>() + self.weights.as_deref().map_or(0, size_of_val);
        each_stage!(S => { bytes += S::bytes(S::line(self)) });
        bytes
    }

    /// Sets one stage's line, and allocates nothing for a default one.
    pub fn set<S: Listed>(lines: &mut Option<Box<Self>>, line: S::Line) {
        if lines.is_some() || line != S::Line::default() {
            *S::line_mut(lines.get_or_insert_default()) = line;
        }
    }
}

impl<'a> At<'a, Lines> {
    /// A line that the model has not seen.
    pub fn unknown() -> Self {
        Self {
            line: &NO_LINES,
            slot: None,
            has_cells: false,
        }
    }

    #[inline]
    fn of<S: Listed>(self) -> At<'a, S::Line> {
        At {
            line: S::line(self.line),
            slot: self.slot,
            has_cells: self.has_cells,
        }
    }
}

fn fit_stage<S: Listed>(training: &Training, all: &mut AllLines) -> Option<S> {
    let Fitted { stage, lines } = S::fit(training)?;
    let none = S::Line::default();
    let known = Known {
        col: &|col| lines.cols.get(col).unwrap_or(&none),
        row: &|row| lines.rows.get(row).unwrap_or(&none),
    };
    let rows = stage.rows(&training.cells, &known);
    for (axis, lines) in [(Axis::Row, rows), (Axis::Col, lines.cols)] {
        for (all, line) in all[axis].iter_mut().zip(lines) {
            checkpoint();
            Lines::set::<S>(all, line);
        }
    }
    Some(stage)
}

impl Stages {
    /// With none fitted yet, and those that do not apply ruled out.
    pub fn candidates(data: &Dataset, schema: &Schema, plan: &Plan) -> Self {
        let mut stages = Self {
            exact_variance: EXACT_VARIANCE,
            ..Self::default()
        };
        each_stage!(S => {
            if let Err(reason) = plan.stages.and_then(|()| S::applies(data, schema, plan)) {
                stages.skip::<S>(reason);
            }
        });
        stages
    }

    /// Rules a stage out, unless it already is.
    pub fn skip<S: Listed>(&mut self, reason: &str) {
        self.skipped.entry(S::NAME.into()).or_insert_with(|| reason.into());
        *S::of_mut(&mut self.parameters) = None;
    }

    /// The same for every stage.
    pub fn skip_all(&mut self, reason: Skipped) {
        each_stage!(S => { self.skip::<S>(reason) });
    }

    /// Rules out as well those that an `earlier` model does without.
    pub fn limit_to(&mut self, earlier: &Self) {
        each_stage!(S => {
            if S::of(&earlier.parameters).is_none() {
                self.skip::<S>(earlier.reason::<S>());
            }
        });
    }

    /// Rules out those that have no weight. With `only_probes`, it judges just the stages that were probed.
    pub fn skip_unused(&mut self, weighting: &Weighting, only_probes: bool) {
        each_stage!(S => {
            let is_needed = S::FILLS_EMPTY_LINES || S::of(&self.parameters).is_some_and(S::has_bounds);
            if (S::HAS_PROBE || !only_probes) && !is_needed && !weighting.uses::<S>() {
                self.skip::<S>("it did not help on held-out cells");
            }
        });
    }

    fn is_wanted<S: Listed>(&self) -> bool {
        !self.skipped.contains_key(S::NAME)
    }

    fn reason<S: Listed>(&self) -> &str {
        let reason = self.skipped.get(S::NAME);
        reason.map_or("the release that fitted the model did not use it", String::as_str)
    }

    /// Whether any stage is still to be tried, or with `only_probes` any that has a probe.
    pub fn wants_any(&self, only_probes: bool) -> bool {
        let mut is_wanted = false;
        each_stage!(S => { is_wanted |= self.is_wanted::<S>() && (S::HAS_PROBE || !only_probes) });
        is_wanted
    }

    /// Fits those that are not ruled out, or with `only_probes` just those that have a probe, and sets their lines.
    pub fn fit(&mut self, training: &Training, lines: &mut AllLines, only_probes: bool) {
        each_stage!(S => {
            if self.is_wanted::<S>() && (S::HAS_PROBE || !only_probes) {
                match fit_stage::<S>(training, lines) {
                    Some(stage) => *S::of_mut(&mut self.parameters) = Some(stage),
                    None => self.skip::<S>("the cells do not allow it"),
                }
            }
        });
    }

    /// Takes on these weights, and gives each line its own.
    pub fn weigh(&mut self, mut weighting: Weighting, lines: &mut AllLines) {
        each_stage!(S => {
            if S::of(&self.parameters).is_none() {
                weighting.clear(S::SPAN);
            }
        });
        let Weighting {
            pooled,
            axis,
            own,
            spreads,
        } = weighting;
        (self.weights, self.weighted_axis, self.spreads) = (pooled, axis, spreads);
        each_stage!(S => {
            let differing = own.iter().flatten().filter(|own| own[S::SPAN] != self.weights[S::SPAN]).count();
            self.own_weights.extend((differing > 0).then(|| (S::NAME.into(), differing)));
        });
        let Some(axis) = axis else { return };
        for (lines, weights) in lines[axis].iter_mut().zip(own).filter(|(_, own)| own.is_some()) {
            lines.get_or_insert_default().weights = weights;
        }
    }

    /// The lines of one updated or new row. `col` gives those of its columns, and `fitted` are its own from the fit.
    pub fn row<'a>(
        &self,
        cells: &Cells,
        col: &(dyn Fn(usize) -> &'a Lines + Sync),
        fitted: &'a Lines,
    ) -> Option<Box<Lines>> {
        let mut lines: Option<Box<Lines>> = None;
        if fitted.weights.is_some() {
            lines.get_or_insert_default().weights.clone_from(&fitted.weights);
        }
        each_stage!(S => {
            if let Some(stage) = S::of(&self.parameters) {
                let known = Known { col: &|slot| S::line(col(slot)), row: &|_| S::line(fitted) };
                Lines::set::<S>(&mut lines, stage.rows(cells, &known).pop().unwrap_or_default());
            }
        });
        lines
    }

    /// The lines of an id that the model lacks, if a stage can use its place on its axis.
    pub fn unseen(&self, axis: Axis, coordinate: f64) -> Option<Box<Lines>> {
        let mut lines = None;
        each_stage!(S => {
            if let Some(stage) = S::of(&self.parameters) {
                Lines::set::<S>(&mut lines, stage.unseen(axis, coordinate));
            }
        });
        lines
    }

    /// Whether a stage may change a cell whose background has this variance.
    #[inline]
    pub fn may_change(&self, variance: f64) -> bool {
        let mut has_any = false;
        each_stage!(S => { has_any |= S::of(&self.parameters).is_some() });
        has_any && variance >= self.exact_variance
    }

    /// What each stage says of a cell.
    #[inline]
    pub fn propose(&self, row: At<Lines>, col: At<Lines>, time: Option<f64>) -> Proposals {
        let mut proposals = [Proposal::None; TERMS];
        each_stage!(S => {
            if let Some(stage) = S::of(&self.parameters) {
                stage.predict(row.of::<S>(), col.of::<S>(), time, &mut proposals[S::SPAN]);
            }
        });
        proposals
    }

    /// Gives what [`Self::propose`] does with no time, for a row and each of `cols`.
    pub fn whole_rows<'a>(
        &'a self,
        cols: &[At<'a, Lines>],
    ) -> impl Fn(At<Lines>) -> RowProposals + Send + Sync + use<'a> {
        type OfStage<'a> = Box<dyn Fn(At<Lines>) -> (Range<usize>, Vec<Proposal>) + Send + Sync + 'a>;
        let mut all: Vec<OfStage> = Vec::new();
        each_stage!(S => {
            if let Some(stage) = S::of(&self.parameters) {
                let whole = stage.whole_rows(cols.iter().map(|col| col.of::<S>()).collect());
                all.push(Box::new(move |row| (S::SPAN, whole(row.of::<S>()))));
            }
        });
        move |row| RowProposals(all.iter().map(|of_stage| of_stage(row)).collect())
    }

    /// An estimate, held to the bounds that the stages know for its cell.
    #[inline]
    pub fn bounded(&self, row: At<Lines>, col: At<Lines>, mut value: f64) -> f64 {
        each_stage!(S => {
            let bounds = S::of(&self.parameters).and_then(|stage| stage.bounds(row.of::<S>(), col.of::<S>()));
            value = bounds.map_or(value, |(low, high)| value.max(low).min(high));
        });
        value
    }

    /// The weights of a cell.
    #[inline]
    pub fn weights_at<'a>(&'a self, row: At<'a, Lines>, col: At<'a, Lines>) -> &'a Terms {
        let own = self
            .weighted_axis
            .and_then(|axis| axis.orient(row, col).0.line.weights.as_deref());
        own.unwrap_or(&self.weights)
    }

    /// The factor on a cell's standard deviation for its depth in a gap. With the factor `of_units`, it may not narrow
    /// the interval of a slow series.
    #[inline]
    pub fn spread(&self, row: At<Lines>, col: At<Lines>, proposals: &impl Proposed, of_units: f64) -> f64 {
        let Some(spread) = self.spreads.and_then(|spreads| Some(spreads[depth(proposals)?])) else {
            return 1.0;
        };
        let is_slow = [row, col].iter().any(|own| Series::line(own.line).is_slow());
        if is_slow { spread.max(of_units.recip()) } else { spread }
    }

    /// The weight of a stage, in the lines that have none of their own.
    pub fn weight<S: Listed>(&self) -> f64 {
        S::weight(&self.weights[S::SPAN])
    }

    /// The axis whose means have the most weight in a model's estimates, and that weight.
    pub fn heaviest_means(&self) -> Option<(Axis, f64)> {
        let weights = [
            (Axis::Row, self.weight::<RowMeans>()),
            (Axis::Col, self.weight::<ColumnMeans>()),
        ];
        weights
            .into_iter()
            .filter(|means| means.1 > 0.0)
            .max_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// The names of the stages that have weight, other than baselines.
    pub fn corrections(&self) -> Vec<&'static str> {
        let mut names = Vec::new();
        each_stage!(S => {
            let has_weight = self.weight::<S>() > 0.0 || self.own_weights.contains_key(S::NAME);
            names.extend((has_weight && !S::IS_BASELINE).then_some(S::NAME));
        });
        names
    }

    /// As `targeted_info` gives them.
    pub fn to_json(&self) -> Value {
        let mut all = json!({});
        each_stage!(S => {
            all[S::NAME] = match (S::of(&self.parameters), self.own_weights.get(S::NAME)) {
                (None, _) => json!({"skipped": self.reason::<S>()}),
                (Some(_), None) => json!({"weight": self.weight::<S>()}),
                (Some(_), Some(count)) => json!({"weight": self.weight::<S>(), "n_own_weights": count}),
            };
        });
        if let Some(period) = Series::of(&self.parameters).and_then(|series| series.period) {
            all[Series::NAME]["period"] = period.into();
        }
        all
    }
}

/// For each stage that a model has: its terms, and its proposals for a whole row.
pub struct RowProposals(Vec<(Range<usize>, Vec<Proposal>)>);

/// Those for one column of the row.
impl Proposed for (&RowProposals, usize) {
    #[inline]
    fn for_each(&self, mut visit: impl FnMut(usize, Proposal)) {
        let (RowProposals(stages), col) = *self;
        for (terms, all) in stages {
            let own = terms.clone().zip(&all[col * terms.len()..]);
            own.for_each(|(term, &proposal)| visit(term, proposal));
        }
    }
}
