//! Format 2 kept every stage's data in one `Context`, and events in the fields of the stages. This sorts them out.

use super::{Context, Corrections, Grid, Head, Profile, Ranker, Thaw, Traits, Transform, Validation};
use crate::model::codec::Fault;
use crate::model::codec::format_1::earlier_schema;
use crate::model::codec::format_3::set_weights;
use crate::model::{self, Appeal, Chooser, Estimator, EventLine, Events, Predecessor, Values};
use crate::stages::features::Features;
use crate::stages::means::{ColumnMeans, RowMeans};
use crate::stages::mixture::Mixture;
use crate::stages::neighbours::{self, Neighbours};
use crate::stages::series::{self, DEPTHS, Posterior, Series};
use crate::stages::time::Time;
use crate::stages::{Lines, Listed, Stages};
use crate::{schema, units};
use mc_numeric::matrix::Axis;

impl Thaw<units::Transform> for Transform {
    fn thaw(self) -> Result<units::Transform, Fault> {
        Ok(units::Transform {
            power: self.power.thaw()?,
            scale: self.scale.thaw()?,
            clip: self.clip,
            limits: None,
            least_stddev: 0.0,
            gain: self.gain.thaw()?,
            spread: self.spread,
        })
    }
}

impl Thaw<schema::Grid> for Grid {
    fn thaw(self) -> Result<schema::Grid, Fault> {
        Ok(schema::Grid {
            axis: self.axis.thaw()?,
            step: self.step,
            runs: self.runs,
            // Every pause had this many nodes.
            pause: 1024.0,
            nodes: self.nodes,
        })
    }
}

impl Thaw<model::Traits> for Traits {
    fn thaw(self) -> Result<model::Traits, Fault> {
        Ok(model::Traits {
            number: self.number,
            role: self.role.thaw()?,
            cells: self.cells,
            pi: self.pi,
            gamma: self.gamma,
            delta: self.delta,
            ..Default::default()
        })
    }
}

impl Thaw<model::Validation> for Validation {
    fn thaw(self) -> Result<model::Validation, Fault> {
        Ok(model::Validation {
            cells: self.cells,
            rmse: self.rmse,
            standard_rmse: self.standard_rmse,
            refutes_exactness: false,
        })
    }
}

impl Thaw<model::Ranker> for Ranker {
    fn thaw(self) -> Result<model::Ranker, Fault> {
        Ok(model::Ranker::new(model::Settings {
            penalty: self.penalty,
            popularity: self.popularity,
            newcomer: 0.0,
            rarity: 0.0,
            disliked: self.disliked,
            memory: self.half_life,
            trend: None,
            repeats: None,
            features: Default::default(),
        }))
    }
}

fn add<S: Listed>(stages: &mut Stages, stage: Option<S>, weights: &[f64]) -> Result<(), Fault> {
    let is_used = S::FILLS_EMPTY_LINES || weights.iter().any(|&weight| weight != 0.0);
    *S::of_mut(&mut stages.parameters) = stage.filter(|_| is_used);
    set_weights(&mut stages.weights, S::SPAN, weights)
}

impl Thaw<Stages> for Corrections {
    fn thaw(self) -> Result<Stages, Fault> {
        let (mut stages, weights) = (Stages::default(), self.weights);
        // It kept a mixture's estimates, and not its parameters.
        let mixture = self.mixture.thaw()?.map(|axis| Mixture {
            axis,
            starts: Vec::new(),
        });
        let time = Time {
            spans: self.time_scales,
            latest: self.latest,
        };
        add(&mut stages, mixture, &weights[..1])?;
        add(
            &mut stages,
            self.grid.thaw()?.map(|grid| Series { grid, period: None }),
            &[[weights[1]; DEPTHS], [0.0; DEPTHS]].concat(),
        )?;
        add(&mut stages, Some(Neighbours { shrinkage: [0.1, 0.2] }), &weights[2..4])?;
        add(&mut stages, Some(Features), &weights[4..5])?;
        add(&mut stages, Some(time), &weights[5..])?;
        Ok(stages)
    }
}

impl Thaw<model::Head> for Head {
    fn thaw(self) -> Result<model::Head, Fault> {
        let mut values = Values {
            layout: self.layout.thaw()?,
            stages: self.corrections.thaw()?,
            liked: self.ranker.as_ref().and_then(|ranker| ranker.threshold),
            ranker: self.ranker.thaw()?,
            search: self.search.thaw()?,
            validation: self.validation.thaw()?,
            leftover: self.leftover,
            ..Values::new(self.units.thaw()?)
        };
        if let Some(fallback) = self.fallback {
            match fallback.axis.thaw()? {
                Axis::Row => add(&mut values.stages, Some(RowMeans), &[fallback.weight])?,
                Axis::Col => add(&mut values.stages, Some(ColumnMeans), &[fallback.weight])?,
            }
        }
        let mut schema = earlier_schema();
        schema.events.value = self.events;
        schema.ratings.value = self.is_rating;
        schema.units.value = values.layout.axis;
        schema.order.value = Series::of(&values.stages.parameters).map(|series| series.grid.axis);
        let estimator = match values.ranker.clone() {
            _ if !self.events => Estimator::Values(values.into()),
            Some(ranker) => Estimator::Events(Events { ranker }.into()),
            None => return Err(Fault::Damaged("its head contradicts itself")),
        };
        Ok(model::Head {
            shape: self.shape.thaw()?,
            cells: self.cells,
            parts: self.parts,
            schema,
            estimator,
            symmetric: self.symmetric,
            segments: self.segments.thaw()?,
            sharding: self.sharding.thaw()?,
            extra_bytes: self.extra_bytes.thaw()?,
            background: self.background.thaw()?,
            blocks: self.blocks.thaw()?,
            last_block: self.last_block,
            converged: self.converged,
            drift: self.drift,
            staleness: None,
        })
    }
}

impl Context {
    fn into_events(self, appeal: Appeal) -> EventLine {
        let predecessor = |near: super::Neighbour| Predecessor {
            col: near.col,
            cosine: near.together,
            link: near.covarying,
        };
        if self.neighbours.is_empty() {
            EventLine::Row(Chooser {
                chosen: self.residuals,
                ..Chooser::default()
            })
        } else {
            EventLine::Col(self.neighbours.into_iter().map(predecessor).collect(), appeal)
        }
    }

    fn into_stages(self) -> Option<Box<Lines>> {
        let series = match self.node {
            Some(node) => series::Line::at(node),
            None if self.series.is_empty() => series::Line::Unknown,
            None => series::Line::Series(Box::new(Posterior {
                nodes: self.series,
                ..Posterior::default()
            })),
        };
        let weighted = |near: super::Neighbour| (near.col, [near.together, near.covarying]);
        let neighbours = neighbours::Line {
            residuals: self.residuals,
            neighbours: self.neighbours.into_iter().map(weighted).collect(),
        };
        let mut lines = None;
        Lines::set::<Mixture>(&mut lines, self.mixture);
        Lines::set::<Series>(&mut lines, series);
        Lines::set::<Neighbours>(&mut lines, neighbours);
        Lines::set::<Features>(&mut lines, self.features);
        Lines::set::<Time>(&mut lines, self.timeline);
        lines
    }
}

impl Profile {
    /// What its context means depends on the model.
    pub(in crate::model::codec) fn thaw_beside(self, head: &model::Head) -> Result<model::Profile, Fault> {
        let mut profile = model::Profile {
            cells: self.cells,
            part: self.part.thaw()?,
            memberships: self.memberships.thaw()?,
            slot: self.slot,
            selection: self.selection,
            segment: self.segment.thaw()?,
            units: self.units.thaw()?,
            mirror: self.mirror.thaw()?,
            ..model::Profile::new(self.background.thaw()?)
        };
        let Some(values) = head.values() else {
            let appeal = Appeal::of_count(self.cells, head.shape.rows);
            profile.events = self.context.map(|context| context.into_events(appeal).into());
            return Ok(profile);
        };
        profile.stages = self.context.and_then(|context| context.into_stages());
        // Only the axis that a stage of means is for will be asked for its mean.
        let mean = (self.cells > 0).then_some(self.mean);
        let parameters = &values.stages.parameters;
        Lines::set::<RowMeans>(&mut profile.stages, RowMeans::of(parameters).and(mean));
        Lines::set::<ColumnMeans>(&mut profile.stages, ColumnMeans::of(parameters).and(mean));
        Ok(profile)
    }
}
