//! Where blocks lie.

use super::{Axis, Pair};

/// A submatrix: its rows and its columns, each in rising order.
pub type Region = Pair<Vec<u32>>;

fn shared(a: &[u32], b: &[u32]) -> usize {
    a.iter().filter(|member| b.binary_search(member).is_ok()).count()
}

impl Region {
    /// How many rows and columns it has.
    pub fn size(&self) -> Pair<usize> {
        self.map(Vec::len)
    }

    /// For each of the `len` lines of `axis`, its place in the region.
    pub fn places(&self, axis: Axis, len: usize) -> Vec<Option<u32>> {
        let mut places = vec![None; len];
        for (place, &line) in self[axis].iter().enumerate() {
            places[line as usize] = Some(place as u32);
        }
        places
    }

    /// With its rows as columns, and its columns as rows.
    pub fn mirrored(&self) -> Self {
        Pair::from_fn(|axis| self[axis.other()].clone())
    }

    /// The region at the given places within this one.
    pub fn part(&self, places: &Self) -> Self {
        Pair::from_fn(|axis| places[axis].iter().map(|&place| self[axis][place as usize]).collect())
    }

    /// The lines of `axis` that are not in the region.
    pub fn others(&self, axis: Axis, len: usize) -> Vec<u32> {
        (0..len as u32)
            .filter(|line| self[axis].binary_search(line).is_err())
            .collect()
    }

    fn shared_with(&self, other: &Self) -> Pair<usize> {
        Pair::from_fn(|axis| shared(&self[axis], &other[axis]))
    }

    /// The share of this region's cells that `other` holds too.
    pub fn share_inside(&self, other: &Self) -> f64 {
        self.shared_with(other).area() / self.size().area().max(1.0)
    }

    /// Whether `other` holds most of this region's cells or, where `overlap` is not allowed, any of its lines.
    pub fn repeats(&self, other: &Self, overlap: bool) -> bool {
        if overlap {
            self.share_inside(other) > 0.5
        } else {
            self.shared_with(other).sum() > 0
        }
    }

    /// The F-score of one region's rows and columns against the other's.
    pub fn likeness(&self, other: &Self) -> f64 {
        2.0 * self.shared_with(other).sum() as f64 / (self.size().sum() + other.size().sum()).max(1) as f64
    }
}

/// The cells that some regions hold, with a quick test for one cell.
#[derive(Debug, Clone, Default)]
pub struct Cover {
    /// For each 64 regions, a bit per region on every line.
    masks: Vec<Pair<Vec<u64>>>,
}

impl Cover {
    /// Of these regions, in a matrix of this shape.
    pub fn new<'a>(shape: Pair<usize>, regions: impl IntoIterator<Item = &'a Region>) -> Self {
        let mut masks: Vec<Pair<Vec<u64>>> = Vec::new();
        for (number, region) in regions.into_iter().enumerate() {
            if number % 64 == 0 {
                masks.push(shape.map(|&len| vec![0; len]));
            }
            for axis in Axis::BOTH {
                region[axis]
                    .iter()
                    .for_each(|&line| masks[number / 64][axis][line as usize] |= 1 << (number % 64));
            }
        }
        Self { masks }
    }

    /// Whether it covers nothing.
    pub fn is_empty(&self) -> bool {
        self.masks.is_empty()
    }

    /// Whether one of the regions has this cell.
    #[inline]
    pub fn holds(&self, row: usize, col: usize) -> bool {
        self.masks.iter().any(|mask| mask.rows[row] & mask.cols[col] != 0)
    }

    /// Whether one of them has this line.
    pub fn touches(&self, axis: Axis, line: usize) -> bool {
        self.masks.iter().any(|mask| mask[axis][line] != 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cover_holds_only_the_cells_of_its_regions() {
        let regions: Vec<Region> = (0..70)
            .map(|k| Pair {
                rows: vec![k],
                cols: vec![k],
            })
            .collect();
        let cover = Cover::new(Pair { rows: 80, cols: 80 }, &regions);
        for (row, col) in (0..80).flat_map(|row| (0..80).map(move |col| (row, col))) {
            assert_eq!(cover.holds(row, col), row == col && row < 70);
        }
    }
}
