//! Fits the model: every column that it may have to fill, whether or not the table has holes there.

use super::accuracy::Accuracy;
use super::calibration::Calibration;
use super::columns::{MOST_VALUES, describe, time_col};
use super::combinations::Combinations;
use super::donors::Donors;
use super::filler::{Filler, KINDS_OF_ROW, Sampler};
use super::lookup::Lookup;
use super::series::{Directory, entity_hash, whole_entities};
use super::trend::Trend;
use super::{Summary, TableModel, holdout};
use crate::model::codec::encode_packed;
use crate::options::Options;
use crate::table::column_model::ColumnModel;
use crate::table::describe::Table;
use crate::table::entities::{self, BYTES_PER_ROW, MOST_GROUPINGS, Pass, Relation};
use crate::table::frame::Frame;
use crate::table::holes::Thinning;
use crate::table::key::KeyPart;
use crate::table::kin::{Gap, Groups, Kin};
use crate::table::local::Local;
use crate::table::order::Order;
use crate::table::plan::Plan;
use crate::table::records::{self, Band};
use crate::table::sampling::Sampling;
use crate::table::target::Target;
use crate::table::{Column, Report, parts};
use mc_numeric::control::{enter_phase, reserve};
use mc_numeric::parallel;
use std::collections::HashSet;

/// The most values in all the lookups that there could be.
const LOOKED_UP: usize = 600_000;
/// In each tier: the probes of all the columns together, the bounds on those of one, and the most for each of its examples.
const PROBES: usize = 10_000;
const PROBES_OF_A_COLUMN: [usize; 2] = [100, 1000];
const PROBES_PER_EXAMPLE: usize = 4;
/// New rows need not lack what the table's rows do. So the share of the examples that is hidden as its holes are is
/// `LIKE_HOLES · holes / (holes + FEW_HOLES)`.
const LIKE_HOLES: f64 = 0.5;
const FEW_HOLES: usize = 20;
/// Where entities are short, a column is looked up only if its values are each shared by this many, on average.
/// A date of birth would only recognise the entity.
const ENTITIES_PER_VALUE: usize = 4;
/// The share of the squared error that an entity's rows must take away. Chance alone gives some step a slight weight.
const LEAST_GAIN: f64 = 0.03;
/// What a kept cell of a series takes, at most.
const BYTES_PER_KEPT_CELL: usize = 32;

/// A model, with its other records as they are stored.
pub struct Fitted {
    pub model: TableModel,
    /// Each with its column.
    pub fillers: Vec<(usize, Vec<u8>)>,
    pub pages: Vec<Vec<u8>>,
    /// The parts of the key that are the model's last fields.
    pub key_fields: Vec<usize>,
    pub report: Report,
}

/// A sorted table, and how it is to be fitted.
struct Training<'a> {
    frame: &'a Frame,
    order: Option<&'a Order>,
    plan: Plan,
    sampling: Sampling,
    /// The sets of related columns.
    parts: Vec<Vec<usize>>,
    forecast_gaps: Vec<Option<Gap>>,
    /// The column that holds the time of the order, or its slowest part.
    time_col: Option<usize>,
}

/// The stages of a row: the local models of each band, and each target's model with the number of its band.
type RowStages = (Vec<Vec<Local>>, Vec<Option<(usize, ColumnModel)>>);

impl<'a> Training<'a> {
    fn new(frame: &'a Frame, order: Option<&'a Order>, time_col: Option<usize>, options: &Options) -> Self {
        let plan = Plan::for_storing(frame, options);
        let series = order.filter(|order| order.has_times());
        Self {
            frame,
            order,
            time_col,
            sampling: Sampling::new(plan.examples, 1, options.seed).with_units(order.and_then(holdout::units)),
            plan,
            parts: parts::split(frame, (0..frame.cols()).filter(|&col| frame.varies(col)).collect()),
            forecast_gaps: series.map_or(Vec::new(), |order| holdout::forecast_gaps(order, options.seed)),
        }
    }

    /// A column's target, followed by its probes of each tier. Its holes show how cells go missing, and are not filled.
    fn targets(&self, col: usize) -> Vec<Target> {
        let holes = (0..self.frame.rows() as u32).filter(|&row| self.frame.get(row as usize, col).is_none());
        let mut target = Target::new(self.frame, col, holes.collect(), &self.sampling);
        target.fills = Vec::new();
        target.like_holes = LIKE_HOLES * target.holes.len() as f64 / (target.holes.len() + FEW_HOLES) as f64;
        let count = (PROBES / self.frame.cols()).clamp(PROBES_OF_A_COLUMN[0], PROBES_OF_A_COLUMN[1]);
        let count = self.plan.scaled(count).min(PROBES_PER_EXAMPLE * target.examples.len());
        let probes = Thinning::TIERS.map(|shares| {
            target.probes(
                self.frame,
                count,
                Thinning::new(self.sampling.seed, shares, self.time_col),
            )
        });
        [target].into_iter().chain(probes).collect()
    }

    fn fit_row_stages(&self, all: &mut [Target]) -> RowStages {
        let (mut bands, mut fitted) = (Vec::new(), Vec::from_iter((0..self.frame.cols()).map(|_| None)));
        for part in &self.parts {
            let by_column = all.chunks_mut(KINDS_OF_ROW).filter_map(<[_]>::split_first_mut);
            let (targets, mut probes): (Vec<&mut Target>, Vec<&mut [Target]>) = by_column.unzip();
            for Band {
                views,
                targets,
                mut models,
            } in records::fit(self.frame, part, targets, &self.sampling, &self.plan)
            {
                enter_phase("trying rows that lack much");
                let is_in_band = |col: usize| targets.iter().any(|target| target.col == col);
                let each = probes
                    .iter_mut()
                    .filter(|tiers| is_in_band(tiers[0].col))
                    .zip(&targets)
                    .zip(&mut models);
                parallel::for_each(each, |((tiers, target), model)| {
                    for tier in tiers.iter_mut() {
                        views.hold_out(tier, &self.sampling, |question, tier| {
                            model.add_tier(question, tier, &target.variances, &self.sampling)
                        });
                    }
                });
                for (target, model) in targets.iter().zip(models) {
                    fitted[target.col] = Some((bands.len(), model));
                }
                bands.push(views.locals);
            }
        }
        (bands, fitted)
    }

    /// The rows that share a value in a column, for its commonest values.
    fn groups(&self, col: usize) -> Groups {
        let most = (LOOKED_UP / (MOST_GROUPINGS * self.frame.cols())).min(MOST_VALUES);
        let most = if self.frame.fields[col].measure().is_some() {
            most
        } else {
            usize::MAX
        };
        Groups::by_value(self.frame.values[col].iter().copied()).largest(most)
    }

    fn only_recognises_entities(&self, col: usize) -> bool {
        self.order
            .filter(|order| holdout::has_short_entities(order))
            .is_some_and(|order| {
                let values = self.frame.values[col].iter().zip(order.places());
                let pairs: HashSet<_> = values
                    .filter(|own| !own.0.is_nan())
                    .map(|own| (own.0.to_bits(), own.1.entity))
                    .collect();
                pairs.len() < ENTITIES_PER_VALUE * HashSet::<_>::from_iter(pairs.iter().map(|pair| pair.0)).len()
            })
    }

    fn fit_related_rows(&self, targets: &mut [Target]) {
        enter_phase("comparing related rows");
        let (frame, sampling) = (self.frame, &self.sampling);
        let _memory = reserve(frame.rows() * (4 * frame.cols() + BYTES_PER_ROW));
        for col in entities::groupings(frame)
            .into_iter()
            .filter(|&col| !self.only_recognises_entities(col))
        {
            let groups = self.groups(col);
            let mut pass = Pass::new(frame, sampling, Relation::SameValue(col), Kin::Group(&groups));
            // No other row has the time of a row past the end.
            if self.time_col == Some(col) {
                pass.forecast_gaps = &self.forecast_gaps;
            }
            pass.run(targets, &self.parts);
        }
        if let Some(order) = self.order.filter(|order| order.has_entities()) {
            Pass::new(
                frame,
                sampling,
                Relation::SameEntity,
                Kin::Group(&whole_entities(order)),
            )
            .run(targets, &self.parts);
        }
        if let Some(order) = self.order.filter(|order| order.has_times()) {
            let neighbours = Kin::Neighbours(order.places(), holdout::horizon(order));
            let mut pass = Pass::new(frame, sampling, Relation::Neighbours, neighbours);
            let times = Groups::by_value(order.places().iter().map(|place| place.time)).largest(MOST_VALUES);
            pass.times = Some(&times).filter(|_| order.has_entities());
            (pass.order, pass.forecast_gaps) = (Some(order), &self.forecast_gaps);
            pass.run(targets, &self.parts);
        }
    }

    /// From a column's [targets](Self::targets).
    fn finish(&self, targets: &mut [Target], of_row: Option<(usize, ColumnModel)>) -> (Summary, Vec<u8>) {
        let (frame, target, col) = (self.frame, &targets[0], targets[0].col);
        let _memory = reserve(BYTES_PER_ROW * frame.rows());
        let accuracy = Accuracy::of(frame, target, |row| {
            self.forecast_gaps.get(row).is_none_or(Option::is_none)
        });
        let centre = frame.centre(col);
        let sampler = match frame.fields[col].measure() {
            Some(measure) => Sampler::Measure(Donors::new(frame, measure, targets)),
            None => {
                let related = self.parts.iter().find(|part| part.contains(&col));
                let combinations = Combinations::new(frame, target, related.unwrap_or(&Vec::new()), MOST_VALUES);
                let calibration = |kind: usize| Calibration::fit(&targets[kind], frame.fields[col].levels(), &centre);
                Sampler::Category(combinations, Box::new(std::array::from_fn(calibration)))
            }
        };
        let steps: [_; KINDS_OF_ROW] = std::array::from_fn(|kind| std::mem::take(&mut targets[kind].steps));
        let is_looked_up = |&by: &usize| {
            steps
                .iter()
                .flatten()
                .any(|step| step.relation == Relation::SameValue(by))
        };
        let lookups = (0..frame.cols()).filter(is_looked_up);
        let filler = Filler {
            col,
            centre,
            of_row,
            lookups: lookups.map(|by| Lookup::new(frame, col, by, self.groups(by))).collect(),
            steps,
            sampler,
        };
        let stages = filler.stages();
        (Summary { accuracy, stages }, encode_packed(&filler))
    }
}

/// Forgets the steps that ask an entity's rows, unless they gain enough to be worth keeping those rows for.
fn drop_slight_entity_steps(target: &mut Target) {
    let of_entities = target.steps.iter().filter(|step| step.relation.is_of_entities());
    if of_entities.map(|step| step.movement.gain).sum::<f64>() < LEAST_GAIN {
        target.steps.retain(|step| !step.relation.is_of_entities());
    }
}

/// The columns whose values in an entity's other rows some step needs, in rising order.
fn needed_in_series(targets: &[Target]) -> Vec<usize> {
    let mut cols = Vec::new();
    for target in targets {
        for step in target.steps.iter().filter(|step| step.relation.is_of_entities()) {
            cols.push(target.col);
            cols.extend(step.correction.iter().flat_map(|correction| &correction.cols));
        }
    }
    cols.sort_unstable();
    cols.dedup();
    cols
}

/// Of one or more columns that are all as long, to fill those at the places `filled`. The parts of the `key` are not
/// among them. `hashes` has, for each part that may name an entity, a hash of the value at each rank.
pub fn fit(columns: Vec<Column>, filled: &[usize], key: &[KeyPart], hashes: &[Vec<u64>], options: &Options) -> Fitted {
    let width = columns.len();
    let (
        Table {
            mut frame,
            mut order,
            report,
        },
        key_fields,
    ) = describe(columns, key, options);
    frame.sort(order.as_mut());
    let training = Training::new(&frame, order.as_ref(), time_col(&report, &key_fields, width), options);
    let mut targets = parallel::concatenated(parallel::map(filled, |&col| training.targets(col)));
    let (bands, mut of_rows) = training.fit_row_stages(&mut targets);
    training.fit_related_rows(&mut targets);
    let trends = parallel::map(&training.parts, |part| Trend::fit(&frame, part, options.seed));

    enter_phase("packing the model");
    targets.iter_mut().for_each(drop_slight_entity_steps);
    let cols = needed_in_series(&targets);
    let _memory = reserve(BYTES_PER_KEPT_CELL * cols.iter().map(|&col| frame.counts[col]).sum::<usize>());
    let entity = |record: usize| {
        entity_hash(
            report
                .entity
                .iter()
                .map(|&part| hashes[part][key[part].ranks[record] as usize]),
        )
    };
    let times: Vec<&KeyPart> = report.times.iter().map(|&part| &key[part]).collect();
    let series = order.as_ref().filter(|_| !cols.is_empty());
    let (directory, pages) = series
        .map(|order| Directory::new(&frame, order, cols, entity, &times))
        .unzip();
    let each = targets
        .chunks_mut(KINDS_OF_ROW)
        .zip(filled.iter().map(|&col| of_rows[col].take()));
    let finished = parallel::map(each, |(targets, of_row)| training.finish(targets, of_row));
    let (mut summaries, mut fillers) = (Vec::from_iter((0..frame.cols()).map(|_| None)), Vec::new());
    for (&col, (summary, bytes)) in filled.iter().zip(finished) {
        summaries[col] = Some(summary);
        fillers.push((col, bytes));
    }
    Fitted {
        model: TableModel {
            fields: frame.fields.clone(),
            summaries,
            bands,
            trends: trends.into_iter().flatten().collect(),
            directory,
            rows: frame.rows(),
            cells: frame.counts[..width].iter().sum(),
            seed: options.seed,
        },
        fillers,
        pages: pages.unwrap_or_default(),
        key_fields,
        report,
    }
}
