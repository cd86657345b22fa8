//! A finished model, arranged by row and by column, so that a prediction needs only the head and two profiles.

use super::{Block, BlockHead, Component, EventLine, Factors, Fit, Head, Latent, Side, Tag, known_by_count};
use crate::stages::{At, Lines};
use crate::units::Transform;
use mc_numeric::control::checkpoint;
use mc_numeric::matrix::{Axis, Pair, Part};
use serde::{Deserialize, Serialize};

/// A line's place in one block.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Membership {
    /// The block's position in the head.
    pub block: u32,
    pub score: f32,
    pub loading: f32,
    pub latent: Latent,
}

/// All that a model knows of one row or column.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub cells: u32,
    /// `None` if all the model's cells are connected, or the line is new to it.
    pub part: Option<Part>,
    pub background: Latent,
    /// In the order of the head's blocks.
    pub memberships: Vec<Membership>,
    /// The line's number, unless it is new to the model.
    pub slot: Option<u32>,
    /// How much higher its estimates are in its own cells than across from a typical line, in standard units.
    pub selection: f32,
    pub segment: Option<Tag>,
    /// Its own units, if it has any.
    pub units: Option<Box<Transform>>,
    /// In a model of values. They are stored in sections of their own.
    #[serde(skip)]
    pub stages: Option<Box<Lines>>,
    /// In a model of events.
    pub events: Option<Box<EventLine>>,
    /// In a symmetric model, the same id's `background` and `memberships` on the other axis.
    pub mirror: Option<Box<(Latent, Vec<Membership>)>>,
}

impl Profile {
    /// Of a line with no cells, and nothing but a place in the background.
    pub fn new(background: Latent) -> Self {
        Self {
            cells: 0,
            part: None,
            background,
            memberships: Vec::new(),
            slot: None,
            selection: 0.0,
            segment: None,
            units: None,
            stages: None,
            events: None,
            mirror: None,
        }
    }

    /// About the memory that its optional parts take.
    pub fn extra_bytes(&self) -> usize {
        self.stages.as_deref().map_or(0, Lines::bytes)
            + self.events.as_deref().map_or(0, EventLine::bytes)
            + self.units.as_deref().map_or(0, size_of_val)
            + self.mirror.as_deref().map_or(0, size_of_val)
    }

    /// As the stages see it.
    #[inline]
    pub fn at(&self) -> At<'_, Lines> {
        At {
            line: Lines::or_none(&self.stages),
            slot: self.slot,
            has_cells: self.cells > 0,
        }
    }

    /// In the block at this position, if any.
    pub fn membership(&self, block: usize) -> Option<&Membership> {
        self.memberships
            .iter()
            .find(|membership| membership.block as usize == block)
    }

    /// The profiles of one axis of `fit`, without their blocks. `cells` and `parts` are given for each line.
    pub fn all(
        fit: &Fit,
        axis: Axis,
        cells: impl Iterator<Item = usize>,
        parts: Option<&[Part]>,
        has_features: bool,
    ) -> Vec<Self> {
        let side = &fit.background.sides[axis];
        let of_line = |(line, cells): (usize, usize)| {
            checkpoint();
            let background = if cells > 0 || has_features {
                side.latent(line)
            } else {
                side.population.unknown.clone()
            };
            Self {
                cells: cells as u32,
                part: parts.map(|parts| parts[line]),
                slot: Some(line as u32),
                ..Self::new(background)
            }
        };
        cells.enumerate().map(of_line).collect()
    }
}

/// A finished model.
#[derive(Debug, Clone, PartialEq)]
pub struct Model {
    pub head: Head,
    pub profiles: Pair<Vec<Profile>>,
}

fn factors<'a, I: ExactSizeIterator<Item = Option<&'a Latent>>>(
    component: &'a Component,
    latents: impl Fn(Axis) -> I,
) -> Factors {
    let sides = Pair::from_fn(|axis| Side::from_latents(&component.populations[axis], latents(axis)));
    Factors {
        sides,
        noise: component.noise,
    }
}

impl Head {
    /// How much of a line's place its cells or its features decide, from 0 to 1.
    pub fn reliability(&self, axis: Axis, line: &Profile) -> f64 {
        let prior = self.background.populations[axis].unknown.posterior_variance;
        let left = f64::from(line.background.posterior_variance / prior.max(f32::MIN_POSITIVE));
        (1.0 - left).clamp(if line.cells == 0 { 0.0 } else { 0.01 }, 1.0)
    }

    /// The tag of a row that came after the fit, from its (column, residual) cells.
    pub fn tag_new_row<'a>(&self, row: &Profile, cells: impl Iterator<Item = (&'a Profile, f32)>) -> Option<Tag> {
        let segments = self.segments.rows.as_ref()?;
        let inputs = || std::iter::once(&1.0).chain(&row.background.vector);
        let mut point: Vec<f64> = segments
            .map
            .iter()
            .map(|weights| weights.iter().zip(inputs()).map(|(a, b)| a * b).sum())
            .collect();
        let of_values = point.len();
        let size = segments.all.first()?.centre.len();
        point.resize(size.max(of_values), 0.0);
        let shrinkage = segments
            .presence
            .map_or(0.0, |half| 1.0 / (f64::from(row.cells) + half.max(1.0)));
        for (tag, residual) in cells.filter_map(|(col, residual)| Some((col.segment.as_ref()?, residual))) {
            let (values, presence) = point.split_at_mut(of_values);
            values
                .iter_mut()
                .zip(&tag.direction)
                .for_each(|(entry, step)| *entry += f64::from(step * residual));
            presence
                .iter_mut()
                .zip(&tag.presence)
                .for_each(|(entry, &step)| *entry += f64::from(step) * shrinkage);
        }
        let reliability = self
            .reliability(Axis::Row, row)
            .max(known_by_count(row.cells, segments.half_known));
        let (position, score) = segments.classify(&point, reliability);
        Some(Tag {
            number: segments.all[position].number,
            score,
            ..Tag::default()
        })
    }

    /// The profile of a line of which nothing is known.
    pub fn blank_profile(&self, axis: Axis) -> Profile {
        Profile::new(self.background.populations[axis].unknown.clone())
    }

    /// The blocks' positions, in the order of their numbers.
    pub fn by_number(&self) -> Vec<usize> {
        let mut positions: Vec<usize> = (0..self.blocks.len()).collect();
        positions.sort_by_key(|&position| self.blocks[position].traits.number);
        positions
    }
}

impl Model {
    /// A cell's value in standard units.
    pub(crate) fn standardise(&self, row: usize, col: usize, value: f64) -> f64 {
        self.head
            .transform(self.profiles.rows.get(row), self.profiles.cols.get(col))
            .standardise(value)
    }

    /// Gives a model that has no blocks these ones.
    pub fn add_blocks(&mut self, blocks: &[Block]) {
        for (position, block) in (0..).zip(blocks) {
            self.head.last_block = self.head.last_block.max(block.traits.number);
            self.head.blocks.push(BlockHead {
                traits: block.traits.clone(),
                size: block.region.size(),
                component: Component::of(&block.factors),
            });
            for axis in Axis::BOTH {
                for (place, &line) in block.region[axis].iter().enumerate() {
                    checkpoint();
                    self.profiles[axis][line as usize].memberships.push(Membership {
                        block: position,
                        score: block.scores[axis][place],
                        loading: block.loadings[axis][place],
                        latent: block.factors.sides[axis].latent(place),
                    });
                }
            }
        }
    }

    /// The members of the block at `position`, with their line numbers. Those with the most cells come first.
    pub fn members(&self, position: usize, axis: Axis) -> impl Iterator<Item = (usize, &Membership)> {
        let lines = self.profiles[axis].iter().enumerate();
        let mut members: Vec<_> = lines
            .filter_map(|(line, profile)| Some((line, profile.membership(position)?)))
            .collect();
        members.sort_by_key(|&(line, _)| std::cmp::Reverse(self.profiles[axis][line].cells));
        members.into_iter()
    }

    /// The model as a fit of a matrix whose lines had these numbers here.
    pub fn to_fit(&self, old_numbers: &Pair<Vec<Option<u32>>>) -> Fit {
        let profiles = |axis: Axis| {
            old_numbers[axis]
                .iter()
                .map(move |line| line.map(|line| &self.profiles[axis][line as usize]))
        };
        let block = |(position, head): (usize, &BlockHead)| {
            let members: Pair<Vec<(u32, &Membership)>> = Pair::from_fn(|axis| {
                (0..)
                    .zip(profiles(axis))
                    .filter_map(|(line, profile)| Some((line, profile?.membership(position)?)))
                    .collect()
            });
            let each =
                |get: fn(&Membership) -> f32| members.map(|all| all.iter().map(|member| get(member.1)).collect());
            Block {
                region: members.map(|all| all.iter().map(|member| member.0).collect()),
                factors: factors(&head.component, |axis| {
                    members[axis].iter().map(|member| Some(&member.1.latent))
                }),
                scores: each(|member| member.score),
                loadings: each(|member| member.loading),
                traits: head.traits.clone(),
            }
        };
        Fit {
            background: factors(&self.head.background, |axis| {
                profiles(axis).map(|profile| Some(&profile?.background))
            }),
            blocks: self.head.blocks.iter().enumerate().map(block).collect(),
            converged: self.head.converged,
            exact: false,
            leftover: None,
        }
    }
}
