//! Sets of point indexes.

/// Rising ranges, each a first and a last index, that neither overlap nor touch.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Indexes(Vec<(u32, u32)>);

impl Indexes {
    pub const EVERY: (u32, u32) = (0, u32::MAX);

    pub fn ranges(&self) -> &[(u32, u32)] {
        &self.0
    }

    #[inline]
    pub fn is_every(&self) -> bool {
        self.0 == [Indexes::EVERY]
    }

    pub fn contains(&self, index: u32) -> bool {
        self.covers((index, index))
    }

    #[inline]
    pub fn covers(&self, (first, last): (u32, u32)) -> bool {
        self.from(first).first().is_some_and(|&(start, end)| start <= first && last <= end)
    }

    /// The parts of a range that are not in the set, in order.
    pub fn missing(&self, (first, last): (u32, u32)) -> impl Iterator<Item = (u32, u32)> {
        let mut next = Some(first);
        let mut ranges = self.from(first).iter();
        std::iter::from_fn(move || {
            loop {
                let first = next.take().filter(|&first| first <= last)?;
                let Some(&(start, end)) = ranges.next() else { return Some((first, last)) };
                next = end.checked_add(1);
                if first < start {
                    return Some((first, last.min(start - 1)));
                }
            }
        })
    }

    pub fn add(&mut self, other: &Indexes) {
        if !other.0.iter().all(|&range| self.covers(range)) {
            *self = self.0.iter().chain(&other.0).copied().collect();
        }
    }

    /// The ranges that end at or after `index`.
    #[inline]
    fn from(&self, index: u32) -> &[(u32, u32)] {
        &self.0[self.0.partition_point(|&(_, end)| end < index)..]
    }
}

impl FromIterator<(u32, u32)> for Indexes {
    fn from_iter<I: IntoIterator<Item = (u32, u32)>>(ranges: I) -> Indexes {
        let mut ranges = Vec::from_iter(ranges);
        ranges.sort_unstable();
        ranges.dedup_by(|next, open| {
            let touches = next.0 <= open.1.saturating_add(1);
            if touches {
                open.1 = open.1.max(next.1);
            }
            touches
        });
        Indexes(ranges)
    }
}
