//! A block in the making. Each round chooses its members by their log odds, and fits its model to them again.

use super::block_model::BlockModel;
use super::evidence::{Evidence, presence_gain};
use super::naming;
use super::null::{Cell, Null};
use super::parameters::*;
use super::regression::{Posterior, Regressor, Sums};
use mc_numeric::control::{checkpoint, reserve};
use mc_numeric::matrix::{Axis, Pair, Region};

/// A region with its own model, and the evidence for it.
#[derive(Clone)]
pub struct Candidate<const N: usize> {
    pub region: Region,
    /// `None` for events.
    pub model: Option<BlockModel<N>>,
    pub evidence: Evidence,
    /// Each member's log odds of belonging.
    pub odds: Pair<Vec<f32>>,
    /// The work that it has taken since this was last collected.
    pub work: usize,
}

/// One line's cells across a block.
#[derive(Clone)]
struct Tally<const N: usize> {
    line: u32,
    sums: Sums<N>,
    cells: u32,
    /// Of a member on the lines across, summed over its cells.
    leverage: f64,
    /// The log of how much likelier the block makes them than the null does, apart from what the regression gives.
    lead: f64,
}

/// One line of a block, as it bears on the lines that cross it.
struct Crossing<'a, const N: usize> {
    model: &'a BlockModel<N>,
    own: &'a Posterior<N>,
    regressor: Regressor<N>,
    /// The variance that a cell gets from uncertainty about this line, and from that about a line that is no member.
    uncertainty: f64,
    spread: f64,
    log_strays: f32,
    /// That of the last cell. Most cells share it, and logarithms are slow.
    normal: Normal,
}

/// What a normal density needs to know of its variance.
#[derive(Default)]
struct Normal {
    variance: f64,
    precision: f64,
    /// The log of its normalising constant, and the cost of allowing for strays.
    cost: f64,
}

impl Normal {
    fn new(variance: f64, strays: f32) -> Self {
        // A cell pays about `strays` if the block is far ahead of the null, and nothing if level, so it is charged half.
        let cost = 0.5 * ((variance as f32).ln() + strays);
        Self {
            variance,
            precision: variance.recip(),
            cost: cost.into(),
        }
    }
}

impl<'a, const N: usize> Crossing<'a, N> {
    /// The line at `place`, for the lines of `axis`.
    fn new(model: &'a BlockModel<N>, axis: Axis, place: usize) -> Self {
        let (prior, own) = (&model.priors[axis], &model.lines[axis.other()][place]);
        Self {
            model,
            own,
            regressor: prior.regressor(own),
            uncertainty: prior.uncertainty_of(own),
            spread: prior.typical().variance_across(own),
            log_strays: model.strays.ln(),
            normal: Normal::default(),
        }
    }

    /// Takes the value of a cell into the tally of its line, which may be a `member` already.
    #[inline]
    fn add(&mut self, cell: &Cell, member: Option<&Posterior<N>>, tally: &mut Tally<N>) {
        let (value, noise) = (f64::from(cell.value), self.model.noise_in(cell));
        let (estimate, residual, variance, spread) = match member {
            None => (
                self.regressor.usual,
                value - self.regressor.usual,
                noise + self.uncertainty,
                self.spread,
            ),
            // A member has helped to place this line. It gets the residual and the variance that leaving it out would
            // give, or else a spare factor could keep a false member for good.
            Some(member) => {
                let spare = (1.0 - self.own.variance_across(member) / noise).max(1e-4);
                tally.leverage += 1.0 - spare;
                let estimate = member.estimate(self.own);
                (estimate, (value - estimate) / spare, noise / spare, 0.0)
            }
        };
        if residual * residual > STRAY_SIGMAS.powi(2) * (variance + spread)
            && cell.log_ratio(residual, variance + spread) < self.log_strays
        {
            tally.lead += f64::from(self.log_strays);
            return;
        }
        if variance != self.normal.variance {
            self.normal = Normal::new(variance, self.model.strays);
        }
        tally.lead -= f64::from(cell.log_density) + self.normal.cost;
        tally
            .sums
            .add(&self.regressor, estimate + residual, self.normal.precision);
    }
}

impl<const N: usize> Candidate<N> {
    /// Of these members, with a model of their own.
    pub fn new(null: &Null, region: Region) -> Self {
        let mut candidate = Self {
            odds: region.map(|members| vec![0.0; members.len()]),
            region,
            model: None,
            evidence: Evidence::default(),
            work: 0,
        };
        candidate.fit(null);
        candidate
    }

    /// Fits the model, from scratch if it has none, and weighs the evidence. False if the region is most of the table.
    pub fn fit(&mut self, null: &Null) -> bool {
        let inside = null.inside(&self.region);
        self.work += 3 * inside.cells.len() + null.cells.shape().sum() / 8;
        if null.has_values {
            let sweeps = if self.model.is_some() {
                LATER_SWEEPS
            } else {
                FIRST_SWEEPS
            };
            self.model
                .get_or_insert_with(|| BlockModel::start(&inside))
                .fit(&inside, sweeps);
            self.work += sweeps * (inside.cells.len() + 3 * inside.size.sum()) * N * N / 8;
        }
        self.evidence = Evidence::of(null, &self.region, &inside, self.model.as_ref());
        inside.count() <= LARGEST_SHARE * null.cells.cells() as f64
    }

    /// Sums up every line of `axis` that has cells across the block.
    fn tally(&self, axis: Axis, null: &Null) -> Vec<Tally<N>> {
        let across = &null.cells[axis.other()];
        let places = self.region.places(axis, across.width());
        let mut slots = vec![u32::MAX; across.width()];
        let mut tallies: Vec<Tally<N>> = Vec::new();
        for (place, &other) in self.region[axis.other()].iter().enumerate() {
            checkpoint();
            let mut crossing = self.model.as_ref().map(|model| Crossing::new(model, axis, place));
            for (line, cell) in across.entries(other as usize) {
                if slots[line] == u32::MAX {
                    slots[line] = tallies.len() as u32;
                    tallies.push(Tally {
                        line: line as u32,
                        sums: Sums::new(),
                        cells: 0,
                        leverage: 0.0,
                        lead: 0.0,
                    });
                }
                let tally = &mut tallies[slots[line] as usize];
                tally.cells += 1;
                tally.lead += presence_gain(&cell, self.evidence.fill) + self.evidence.allowance_per_cell;
                if let Some(crossing) = &mut crossing {
                    let member = places[line].map(|place| &crossing.model.lines[axis][place as usize]);
                    crossing.add(&cell, member, tally);
                }
            }
        }
        // One cell may agree by chance, and its line would be accused for it.
        let fewest = if null.order == Some(axis) { 1 } else { 2 };
        tallies.retain(|tally| {
            tally.cells >= fewest
                && tally.leverage < OWN_FACTOR * f64::from(tally.cells)
                && !null.barred.touches(axis, tally.line as usize)
        });
        tallies
    }

    /// The lines with these `leads` that are likelier in the block than out, in rising order. A rough model convinces
    /// few or too many, so a side changes its size only by steps.
    fn likeliest(&self, axis: Axis, mut leads: Vec<(u32, f64)>, prior_odds: f64) -> Vec<(u32, f64)> {
        let size = self.region[axis].len();
        let kept = if self.evidence.nats() > 0.0 {
            KEPT_ON_EVIDENCE
        } else {
            KEPT_IN_DOUBT
        };
        let least = LEAST_CONTRIBUTION * self.evidence.nats().max(0.0) / size as f64;
        let convinced = leads.iter().filter(|line| line.1 + prior_odds > least).count();
        let count = convinced.clamp((kept * size as f64).max(1.0) as usize, 2 * size);
        if count < leads.len() {
            leads.select_nth_unstable_by(count, |a, b| b.1.total_cmp(&a.1));
            leads.truncate(count);
        }
        leads.sort_unstable_by_key(|line| line.0);
        leads
    }

    /// Along an order, whole runs of lines in place of those `chosen` one by one, if that pays better.
    fn in_runs(&self, axis: Axis, of: usize, leads: &[(u32, f64)], chosen: &[(u32, f64)]) -> Option<Vec<(u32, f64)>> {
        let mut of_all = vec![self.lead_of_empty(axis); of];
        leads.iter().for_each(|&(line, lead)| of_all[line as usize] = lead);
        let worth = |members: &[u32]| {
            members.iter().map(|&line| of_all[line as usize]).sum::<f64>() - naming::cost(members, of, true)
        };
        let runs = naming::without_slight_runs(&naming::best_runs(&of_all, &self.region[axis]), &of_all);
        let is_better = worth(&runs) > worth(&Vec::from_iter(chosen.iter().map(|line| line.0))).max(0.0);
        is_better.then(|| runs.into_iter().map(|line| (line, of_all[line as usize])).collect())
    }

    /// The lead of a line of `axis` that has no cell across the block.
    fn lead_of_empty(&self, axis: Axis) -> f64 {
        self.region[axis.other()].len() as f64 * (1.0 - self.evidence.fill).ln()
    }

    /// Chooses the members on one axis afresh. False if too few are left.
    fn choose(&mut self, axis: Axis, null: &Null) -> bool {
        let (size, of) = (self.region[axis].len(), null.cells[axis].len());
        let strip = null.cells_along(axis.other(), &self.region);
        let _memory = reserve(2 * of.min(strip) * size_of::<Tally<N>>());
        let mut tallies = self.tally(axis, null);
        self.work += (strip + 4 * tallies.len()) * N * N / 16 + of / 8;
        let prior = self.model.as_ref().map(|model| model.priors[axis]);
        let lead = |tally: &Tally<N>| {
            let of_values = prior.map_or(0.0, |prior| prior.posterior(&tally.sums).1);
            (tally.line, self.lead_of_empty(axis) + tally.lead + of_values)
        };
        let leads: Vec<(u32, f64)> = tallies.iter().map(lead).collect();
        let mut prior_odds = (size as f64 / (of + 1 - size) as f64).ln();
        let mut members = self.likeliest(axis, leads.clone(), prior_odds);
        if let Some(runs) = (null.order == Some(axis))
            .then(|| self.in_runs(axis, of, &leads, &members))
            .flatten()
        {
            (members, prior_odds) = (runs, prior_odds.abs());
            members.retain(|line| !null.barred.touches(axis, line.0 as usize));
        }
        self.region[axis] = members.iter().map(|line| line.0).collect();
        self.odds[axis] = members.iter().map(|line| (line.1 + prior_odds) as f32).collect();
        if let Some((model, prior)) = self.model.as_mut().zip(prior) {
            let places = self.region.places(axis, of);
            model.lines[axis] = vec![prior.typical(); members.len()];
            for (place, tally) in tallies
                .drain(..)
                .filter_map(|tally| Some((places[tally.line as usize]?, tally)))
            {
                model.lines[axis][place as usize] = prior.posterior(&tally.sums).0;
            }
        }
        members.len() >= null.shortest_side(axis)
    }

    /// One round. False if the block has dwindled to nothing, or spread over the table.
    pub fn step(&mut self, null: &Null) -> bool {
        let before = self.region.clone();
        let first = null.cells.shape().longer_axis();
        if !(self.choose(first, null) && self.choose(first.other(), null)) {
            return false;
        }
        if self.region.likeness(&before) < STEADY {
            self.model = None;
        }
        self.fit(null)
    }
}
