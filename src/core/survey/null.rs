//! The null: what is to be expected of each cell if the table has no further block.

use super::likelihood::weigh;
use super::noise::Forecasts;
use super::parameters::*;
use super::presence::Presence;
use crate::units::Units;
use bytemuck::{Pod, Zeroable};
use mc_numeric::control::{Reservation, checkpoint, reserve};
use mc_numeric::matrix::{Axis, Cover, Csr, Observed, Pair, Region};

/// One observed cell, in standard units. An event has only a `chance`.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default, Pod, Zeroable)]
pub struct Cell {
    pub value: f32,
    /// A normal density with less variance than this would give the value a probability above one.
    pub least_variance: f32,
    /// The null's log density at the value, plus the [`TOLL`]. Every log density here leaves out the constant `-ln(2π)/2`.
    pub log_density: f32,
    /// The same, going by the other values of its lines alone, or by the change from the one before it in a series.
    pub naive_log_density: f32,
    /// That the cell is observed.
    pub chance: f32,
    /// The value less its forecast, over the scale of the noise. NaN once a block has explained it exactly.
    pub residual: f32,
    /// Of the forecast or, in a block that is cut out, what that would usually be.
    pub squared_error: f32,
    /// The log of how many times more often its row or its column has this value than the table does.
    pub tied: f32,
}

impl Cell {
    /// Lets a block's estimate and variance stand in for the forecast, if they do better.
    fn take_in(&mut self, (estimate, variance): (f64, f64)) {
        let (residual, least) = (f64::from(self.value) - estimate, f64::from(self.least_variance));
        let lead = self.log_ratio(residual, variance.max(least)) + TOLL;
        if lead > 0.0 {
            self.log_density += lead;
            self.residual = if variance > least {
                (residual / variance.sqrt()) as f32
            } else {
                f32::NAN
            };
        }
    }

    /// The log of how much likelier a normal distribution makes the value than the null does.
    #[inline]
    pub fn log_ratio(&self, residual: f64, variance: f64) -> f32 {
        -0.5 * ((residual * residual / variance) as f32 + (variance as f32).ln()) - self.log_density
    }
}

/// The cells of one region, each with the places of its row and its column there.
pub struct Inside {
    pub size: Pair<usize>,
    pub cells: Vec<(Pair<u32>, Cell)>,
    _memory: Reservation,
}

impl Inside {
    /// Of one term for each cell.
    pub fn sum(&self, term: impl Fn(&Cell) -> f64) -> f64 {
        self.cells.iter().map(|(_, cell)| term(cell)).sum()
    }

    /// Of one term for each cell, or zero if there are none.
    pub fn mean(&self, term: impl Fn(&Cell) -> f64) -> f64 {
        self.sum(term) / self.count()
    }

    /// How many cells there are, or one if none.
    pub fn count(&self) -> f64 {
        self.cells.len().max(1) as f64
    }
}

/// The cells, each with what the null makes of it.
pub struct Null {
    pub cells: Observed<Cell>,
    pub presence: Presence,
    /// False for events.
    pub has_values: bool,
    /// The axis along which series run, if any.
    pub order: Option<Axis>,
    /// Each cell is also its mirror, so each block is too.
    pub is_symmetric: bool,
    /// Lines that no block may have.
    pub barred: Cover,
    /// The sum of each line's squared errors, and their mean over the table.
    squared_errors: Pair<Vec<f64>>,
    mean_squared_error: f64,
    _memory: Reservation,
}

impl Null {
    fn new(cells: impl FnOnce() -> Csr<Cell>, count: usize, has_values: bool, order: Option<Axis>) -> Self {
        let _memory = reserve(count * BYTES_PER_CELL);
        let cells = cells();
        let presence = Presence::new(&Pair {
            rows: cells.counts().collect(),
            cols: cells.counts_across(),
        });
        let by_row = cells.map(|row, col, cell| Cell {
            chance: presence.chance(row, col) as f32,
            ..cell
        });
        drop(cells);
        let cells = Observed::from_rows(by_row);
        let squared_errors: Pair<Vec<f64>> = cells.map(|lines| {
            lines.per_line(|line| lines.entries(line).map(|(_, cell)| f64::from(cell.squared_error)).sum())
        });
        Self {
            mean_squared_error: squared_errors.rows.iter().sum::<f64>() / count.max(1) as f64,
            squared_errors,
            cells,
            presence,
            has_values,
            order,
            is_symmetric: false,
            barred: Cover::default(),
            _memory,
        }
    }

    /// For events, which say only that they exist.
    pub fn of_events(cells: &Csr<f64>) -> Self {
        Self::new(|| cells.map(|_, _, _| Cell::default()), cells.cells(), false, None)
    }

    /// For `cells` in the user's units, with a forecast of each.
    pub fn of_values(cells: &Csr<f64>, units: &Units, order: Option<Axis>, forecasts: &Forecasts) -> Self {
        Self::new(|| weigh(cells, units, order, forecasts), cells.cells(), true, order)
    }

    /// The fewest lines that a block has on `axis`. A single series can be stuck.
    pub fn shortest_side(&self, axis: Axis) -> usize {
        if self.order == Some(axis.other()) { 1 } else { 2 }
    }

    /// Whether a region has enough lines for a block.
    pub fn has_room_in(&self, region: &Region) -> bool {
        Axis::BOTH
            .into_iter()
            .all(|axis| region[axis].len() >= self.shortest_side(axis))
    }

    /// How many cells there are in a region's lines of one axis.
    pub fn cells_along(&self, axis: Axis, region: &Region) -> usize {
        region[axis]
            .iter()
            .map(|&line| self.cells[axis].count(line as usize))
            .sum()
    }

    /// Read along the axis on which that is quicker.
    pub fn inside(&self, region: &Region) -> Inside {
        let axis = Pair::from_fn(|axis| self.cells_along(axis, region))
            .longer_axis()
            .other();
        let places = region.places(axis.other(), self.cells[axis].width());
        let most = self.cells_along(axis, region).min(region.size().area() as usize);
        let _memory = reserve(most * (size_of::<(Pair<u32>, Cell)>() + 2 * size_of::<f64>()));
        let mut cells = Vec::with_capacity(most);
        for (place, &line) in (0..).zip(&region[axis]) {
            checkpoint();
            let (positions, values) = self.cells[axis].line(line as usize);
            let placed = |(&position, cell): (&u32, &Cell)| {
                places[position as usize].map(|across| (Pair::oriented(axis, place, across), *cell))
            };
            cells.extend(positions.iter().zip(values).filter_map(placed));
        }
        Inside {
            size: region.size(),
            cells,
            _memory,
        }
    }

    /// The forecasts' mean squared error outside a region: in its rows, or in its columns if that is less.
    pub fn usual_error(&self, region: &Region, inside: &Inside) -> f64 {
        let own = inside.sum(|cell| cell.squared_error.into());
        let of_axis = |axis: Axis| {
            let all: f64 = region[axis]
                .iter()
                .map(|&line| self.squared_errors[axis][line as usize])
                .sum();
            let count = (self.cells_along(axis, region) - inside.cells.len()) as f64;
            (all - own + PRIOR_CELLS * self.mean_squared_error) / (count + PRIOR_CELLS)
        };
        of_axis(Axis::Row).min(of_axis(Axis::Col)).max(LEAST_VARIANCE.into())
    }

    /// Takes a block in, so that only what it leaves unexplained can be evidence for another. It fills the share `fill`
    /// of its cells, and `predict` gives its estimate and variance at (row's place, column's place).
    pub fn peel(&mut self, region: &Region, fill: f64, predict: impl Fn(usize, usize) -> (f64, f64)) {
        self.peel_once(region, fill, &predict);
        if self.is_symmetric {
            self.peel_once(&region.mirrored(), fill, &|row, col| predict(col, row));
        }
    }

    fn peel_once(&mut self, region: &Region, fill: f64, predict: &dyn Fn(usize, usize) -> (f64, f64)) {
        let places = Pair::from_fn(|axis| region.places(axis, self.cells[axis].len()));
        for axis in Axis::BOTH {
            self.cells[axis].update_lines(&region[axis], |line, position, mut cell| {
                let (row, col) = axis.orient(line, position);
                if let Some((row, col)) = places.rows[row].zip(places.cols[col]) {
                    cell.chance += fill as f32 * (1.0 - cell.chance);
                    if self.has_values {
                        cell.take_in(predict(row as usize, col as usize));
                    }
                }
                cell
            });
        }
    }
}
