//! Refuses options that are each valid alone, but not with the others or with the matrix.

use super::*;

impl Options {
    pub(super) fn check_agreement(&self) -> Result<(), InvalidOption> {
        if self.method == Method::Lmafit && self.blocks.is_some_and(|count| count > 0) {
            return invalid(
                "method \"lmafit\" finds no blocks".into(),
                "Leave out blocks, or choose another method.",
            );
        }
        let own_units = matches!(self.units, UnitsOption::Columns | UnitsOption::Rows);
        let ordered = matches!(self.ordered, Ordered::Rows | Ordered::Cols);
        let features = self.features.rows.is_some() || self.features.cols.is_some();
        let events = self.feedback == Feedback::Events;
        let published = self.method != Method::Targeted;
        let thorough = self.effort == Effort::Thorough;
        let conflicts = [
            (
                published,
                "a published method",
                vec![
                    (own_units, "units"),
                    (ordered, "ordered"),
                    (features, "features"),
                    (self.weight.is_some(), "weight"),
                    (events, "events"),
                    (thorough, "effort \"thorough\""),
                ],
            ),
            (
                self.sharded,
                "sharded",
                vec![
                    (published, "a published method"),
                    (self.symmetric, "symmetric"),
                    (self.units == UnitsOption::Rows, "units by row"),
                    (ordered, "ordered"),
                    (features, "features"),
                    (self.weight.is_some(), "weight"),
                    (self.blocks.is_some_and(|count| count > 0), "blocks"),
                    (thorough, "effort \"thorough\""),
                ],
            ),
            (
                self.symmetric,
                "symmetric",
                vec![(own_units, "units"), (ordered, "ordered"), (events, "events")],
            ),
            (
                events,
                "events",
                vec![
                    (own_units, "units"),
                    (ordered, "ordered"),
                    (
                        self.blocks.is_some_and(|count| count > 0) && !thorough,
                        "blocks, unless effort is \"thorough\"",
                    ),
                ],
            ),
        ];
        for (_, first, others) in conflicts.iter().filter(|conflict| conflict.0) {
            if let Some((_, second)) = others.iter().find(|other| other.0) {
                return invalid(
                    format!("{first} cannot be used with {second}"),
                    "Leave one of them out.",
                );
            }
        }
        match (self.rank, self.max_rank) {
            (Some(rank), Some(most)) if rank > most => invalid(
                format!("rank {rank} is above max_rank {most}"),
                "Leave out max_rank when you give the rank.",
            ),
            _ => Ok(()),
        }
    }

    /// Refuses what needs a time, once it is known that the source gives none.
    pub fn check_time(&self) -> Result<(), InvalidOption> {
        if (self.duplicates == Some(Duplicates::Latest) || self.holdout == Holdout::Latest) && self.time.is_none() {
            return invalid(
                "\"latest\" needs the option time".into(),
                "Name the source's column of times with it.",
            );
        }
        Ok(())
    }

    /// Refuses what needs events, once it is known that the cells are values.
    pub fn check_values(&self) -> Result<(), InvalidOption> {
        if self.repeats {
            return invalid(
                "repeats applies only to events, and the cells are taken for values".into(),
                r#"If the third column counts purchases or clicks, add "feedback": "events". Otherwise leave repeats out."#,
            );
        }
        Ok(())
    }

    /// Refuses a rank that a matrix of this shape cannot have.
    pub fn check_shape(&self, shape: Pair<usize>) -> Result<(), InvalidOption> {
        for (name, rank) in [("rank", self.rank), ("block_rank", self.block_rank)] {
            if let Some(rank) = rank.filter(|&rank| rank > shape.shorter()) {
                let Pair { rows, cols } = shape;
                return invalid(
                    format!("{name} {rank} is impossible for a matrix of {rows} rows and {cols} columns"),
                    format!(
                        "Give at most {}, or leave {name} out to have it estimated.",
                        shape.shorter()
                    ),
                );
            }
        }
        Ok(())
    }
}
