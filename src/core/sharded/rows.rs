//! All the rows of a sharded model. They are held as the shards sent them, in a fraction of the memory of profiles.

use super::protocol::Page;
use crate::complete::bayes::ChangeOfBasis;
use crate::model::{Head, Latent, Profile, Tag};
use crate::targeted::event_latent;
use mc_numeric::parallel;
use std::collections::HashMap;

/// What a row takes besides its summary and the text of its id: its count, its tag, its number, and its id in the host.
const BYTES_PER_ROW: usize = 140;

/// All that a row's [`Tag`] has.
#[derive(Clone, Copy)]
struct RowTag {
    number: u32,
    score: f32,
    place: u32,
}

struct TaggedPage {
    shard: i64,
    page: Page,
    tags: Vec<Option<RowTag>>,
}

pub struct Rows {
    /// How many numbers a row's summary has.
    width: usize,
    change: Option<ChangeOfBasis>,
    pages: Vec<TaggedPage>,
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

    /// What a row takes in a page, about, if its summary has this `width` and its id this length.
    pub(super) fn bytes_in_page(width: usize, id_bytes: usize) -> usize {
        width * size_of::<f32>() + id_bytes
    }

    /// And what it takes in all. The host has two more copies of the id.
    pub(super) fn bytes_per_row(width: usize, id_bytes: usize) -> usize {
        Self::bytes_in_page(width, id_bytes) + BYTES_PER_ROW + 2 * id_bytes
    }

    /// Whether a page holds whole rows, and nothing that could make an estimate NaN.
    pub(super) fn accepts(&self, page: &Page) -> bool {
        let count = page.counts.len();
        let is_sound = |summary: &[f32]| {
            summary.iter().all(|entry| entry.abs() < 1e30)
                && (self.change.is_none()
                    || matches!(summary, &[.., precision, variance] if precision > 1e-30 && variance >= 0.0))
        };
        page.ids.split_terminator('\0').count() == count
            && page.summaries.len() == count * self.width
            && page.summaries.chunks(self.width).all(is_sound)
    }

    /// Keeps a page that it accepts. A row that was `sampled` keeps the tag that it was given there.
    pub(super) fn add(&mut self, head: &Head, shard: i64, page: Page, sampled: &HashMap<String, Tag>) {
        let ids: Vec<&str> = page.ids.split_terminator('\0').collect();
        let tags = parallel::tabulate(ids.len(), 1024, |position| {
            let new = || head.tag_new_row(&self.untagged(head, &page, position), std::iter::empty());
            let Tag {
                number, score, place, ..
            } = sampled.get(ids[position]).cloned().or_else(new)?;
            Some(RowTag { number, score, place })
        });
        self.pages.push(TaggedPage { shard, page, tags });
    }

    /// Each row's shard and id, in the order that they came.
    pub(super) fn ids(&self) -> impl Iterator<Item = (i64, &str)> + Clone {
        let pages = self.pages.iter();
        pages.flat_map(|TaggedPage { shard, page, .. }| page.ids.split_terminator('\0').map(|id| (*shard, id)))
    }

    /// Gives the rows these distinct `numbers`, in the order that they came, and counts them in `head`.
    pub(super) fn number(&mut self, numbers: &[u32], head: &mut Head) {
        self.order = vec![(0, 0); numbers.len()];
        let mut numbers = numbers.iter();
        let mut sizes: HashMap<u32, usize> = HashMap::new();
        for (page, TaggedPage { tags, .. }) in (0..).zip(&self.pages) {
            for ((position, tag), &number) in (0..).zip(tags).zip(&mut numbers) {
                self.order[number as usize] = (page, position);
                tag.iter().for_each(|tag| *sizes.entry(tag.number).or_default() += 1);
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
        self.pages.iter().flat_map(|own| own.page.counts.iter().copied())
    }

    /// The cells that were left out, since their columns came during the fit.
    pub fn left_out(&self) -> usize {
        self.pages.iter().map(|own| own.page.left_out as usize).sum()
    }

    fn untagged(&self, head: &Head, page: &Page, position: usize) -> Profile {
        let cells = page.counts[position];
        let background = match (&self.change, &page.summaries[position * self.width..][..self.width]) {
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
        let TaggedPage { page, tags, .. } = &self.pages[page as usize];
        Profile {
            slot: Some(row as u32),
            segment: tags[position as usize].map(|RowTag { number, score, place }| Tag {
                number,
                score,
                place,
                ..Tag::default()
            }),
            ..self.untagged(head, page, position as usize)
        }
    }
}
