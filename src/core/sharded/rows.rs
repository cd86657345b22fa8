//! All the rows of a sharded model. They are held as the shards sent them, in a fraction of the memory of profiles.

use super::protocol::Page;
use crate::complete::bayes::ChangeOfBasis;
use crate::model::{Head, Latent, Profile, Tag};
use crate::targeted::event_latent;
use mc_numeric::parallel;
use std::collections::HashMap;

/// What a row takes besides its place and the text of its id: its count, its tag, its number, and its id in the host.
const BYTES_PER_ROW: usize = 140;

/// The number, the score and the place of a row's [`Tag`].
type Tagged = Option<(u32, f32, u32)>;

pub struct Rows {
    /// How many numbers a row's place has.
    width: usize,
    change: Option<ChangeOfBasis>,
    /// Each with its shard.
    pages: Vec<(i64, Page, Vec<Tagged>)>,
    /// For each row in the order of the ids: its page, and its position there.
    order: Vec<(u32, u32)>,
}

impl Rows {
    pub(super) fn new(width: usize, change: Option<ChangeOfBasis>) -> Self {
        Self {
            width,
            change,
            pages: Vec::new(),
            order: Vec::new(),
        }
    }

    /// What this many rows take, about, if an id has this length: in their pages, and in all. The host has two more
    /// copies of an id.
    pub(super) fn bytes(rows: usize, width: usize, id_bytes: usize) -> (usize, usize) {
        let in_pages = rows * (width * size_of::<f32>() + id_bytes);
        (in_pages, in_pages + rows * (BYTES_PER_ROW + 2 * id_bytes))
    }

    /// Whether a page holds whole rows, and nothing that could make an estimate NaN.
    pub(super) fn accepts(&self, page: &Page) -> bool {
        let count = page.counts.len();
        let is_sound = |place: &[f32]| {
            place.iter().all(|entry| entry.abs() < 1e30)
                && (self.change.is_none()
                    || matches!(place, &[.., precision, variance] if precision > 1e-30 && variance >= 0.0))
        };
        page.ids.split_terminator('\0').count() == count
            && page.places.len() == count * self.width
            && page.places.chunks(self.width).all(is_sound)
    }

    /// Keeps a page that it accepts. A row that was `sampled` keeps the tag that it was given there.
    pub(super) fn add(&mut self, head: &Head, shard: i64, page: Page, sampled: &HashMap<String, Tag>) {
        let ids: Vec<&str> = page.ids.split_terminator('\0').collect();
        let tags = parallel::tabulate(ids.len(), 1024, |position| {
            let new = || head.tag_new_row(&self.untagged(head, &page, position), std::iter::empty());
            let tag = sampled.get(ids[position]).cloned().or_else(new)?;
            Some((tag.number, tag.score, tag.place))
        });
        self.pages.push((shard, page, tags));
    }

    /// Each row's shard and id, in the order that they came.
    pub(super) fn ids(&self) -> impl Iterator<Item = (i64, &str)> + Clone {
        let pages = self.pages.iter();
        pages.flat_map(|(shard, page, _)| page.ids.split_terminator('\0').map(|id| (*shard, id)))
    }

    /// Gives the rows these distinct `numbers`, in the order that they came, and counts them in `head`.
    pub(super) fn number(&mut self, numbers: &[u32], head: &mut Head) {
        self.order = vec![(0, 0); numbers.len()];
        let mut numbers = numbers.iter();
        let mut sizes: HashMap<u32, usize> = HashMap::new();
        for (page, (_, _, tags)) in (0..).zip(&self.pages) {
            for ((position, tag), &number) in (0..).zip(tags).zip(&mut numbers) {
                self.order[number as usize] = (page, position);
                tag.iter().for_each(|tag| *sizes.entry(tag.0).or_default() += 1);
            }
        }
        for segment in head.segments.rows.iter_mut().flat_map(|segments| &mut segments.all) {
            segment.size = sizes.get(&segment.number).copied().unwrap_or(0);
        }
        head.shape.rows = self.order.len();
        head.cells = self.counts().map(|count| count as usize).sum();
    }

    /// Of each row's cells, in no order.
    pub fn counts(&self) -> impl Iterator<Item = u32> {
        self.pages.iter().flat_map(|(_, page, _)| page.counts.iter().copied())
    }

    /// The cells that were left out, since their columns came during the fit.
    pub fn left_out(&self) -> usize {
        self.pages.iter().map(|(_, page, _)| page.left_out as usize).sum()
    }

    fn untagged(&self, head: &Head, page: &Page, position: usize) -> Profile {
        let cells = page.counts[position];
        let background = match (&self.change, &page.places[position * self.width..][..self.width]) {
            _ if cells == 0 => head.background.populations.rows.unknown.clone(),
            (Some(change), [vector @ .., precision, posterior_variance]) => Latent {
                vector: change.of(vector).collect(),
                precision: *precision,
                posterior_variance: *posterior_variance,
            },
            (_, sums) => {
                let direction = ndarray::Array1::from_iter(sums.iter().map(|&sum| f64::from(sum)));
                event_latent(direction.view(), cells as usize)
            }
        };
        Profile {
            cells,
            ..Profile::new(background)
        }
    }

    /// Of the row with this number, in the model that has this `head`.
    pub fn profile(&self, head: &Head, row: usize) -> Profile {
        let (page, position) = self.order[row];
        let (_, page, tags) = &self.pages[page as usize];
        Profile {
            slot: Some(row as u32),
            segment: tags[position as usize].map(|(number, score, place)| Tag {
                number,
                score,
                place,
                ..Tag::default()
            }),
            ..self.untagged(head, page, position as usize)
        }
    }
}
