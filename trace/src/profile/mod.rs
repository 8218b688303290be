//! Profiles as plain data, and the two formats in which Go writes them.

mod proto;
mod text;

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

/// What a profile counts. Each is named as in Go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Goroutines.
    Goroutine,
    /// Goroutines that nothing can wake.
    GoroutineLeak,
    /// Waits, by the stack that waited.
    Block,
    /// Waits for locks, by the stack that held them.
    Mutex,
}

impl Kind {
    /// Every kind.
    pub const ALL: [Self; 4] = [
        Self::Goroutine,
        Self::GoroutineLeak,
        Self::Block,
        Self::Mutex,
    ];

    /// The last part of its path on the server.
    pub fn name(self) -> &'static str {
        match self {
            Self::Goroutine => "goroutine",
            Self::GoroutineLeak => "goroutineleak",
            Self::Block => "block",
            Self::Mutex => "mutex",
        }
    }

    fn has_delays(self) -> bool {
        matches!(self, Self::Block | Self::Mutex)
    }
}

/// One call. What is not known is empty, or zero.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Frame {
    /// The address that it returns to. Inlined calls share one.
    pub address: u64,
    /// The function's name.
    pub function: String,
    /// The source file.
    pub file: String,
    /// The line in that file.
    pub line: u32,
}

/// What a count belongs to.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stack {
    /// From the innermost call.
    pub frames: Vec<Frame>,
    /// Keys and values, which pprof calls tags.
    pub labels: Vec<(&'static str, String)>,
}

impl Stack {
    /// Each real call, after those that were inlined into it.
    fn locations(&self) -> impl Iterator<Item = &[Frame]> {
        // Recursion repeats an address too, but then it repeats the frames as well.
        let mut rest = &self.frames[..];
        std::iter::from_fn(move || {
            let (first, others) = rest.split_first()?;
            let is_inlined = |frame: &&Frame| frame.address == first.address && *frame != first;
            let location;
            (location, rest) = rest.split_at(1 + others.iter().take_while(is_inlined).count());
            Some(location)
        })
    }
}

/// Either may be negative in a difference of profiles.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Values {
    nanos: i64,
    count: i64,
}

/// Counts by stack.
#[derive(Clone, Debug)]
pub struct Profile {
    kind: Kind,
    taken: SystemTime,
    /// How long it covers, if it is a difference.
    duration: Duration,
    samples: BTreeMap<Stack, Values>,
}

impl Profile {
    /// An empty profile, taken now.
    pub fn new(kind: Kind) -> Self {
        Self {
            kind,
            taken: SystemTime::now(),
            duration: Duration::ZERO,
            samples: BTreeMap::new(),
        }
    }

    /// Adds to a stack's count, and to its delay in a profile that has those.
    pub fn add(&mut self, stack: Stack, count: u64, delay: Duration) {
        let values = self.samples.entry(stack).or_default();
        let nanos = delay.as_nanos().try_into().unwrap_or(i64::MAX);
        values.count = values.count.saturating_add_unsigned(count);
        values.nanos = values.nanos.saturating_add(nanos);
    }

    /// What has changed since an earlier profile of the same kind.
    #[must_use]
    pub fn since(mut self, earlier: Self) -> Self {
        self.duration = self.taken.duration_since(earlier.taken).unwrap_or_default();
        for (stack, before) in earlier.samples {
            let values = self.samples.entry(stack).or_default();
            values.count -= before.count;
            values.nanos -= before.nanos;
        }
        self.samples
            .retain(|_, values| *values != Values::default());
        self
    }
}

#[cfg(test)]
mod tests {
    use super::{Duration, Frame, Kind, Profile, Stack};

    fn stack(calls: &[(u64, &str)]) -> Stack {
        let frame = |&(address, function): &(u64, &str)| Frame {
            address,
            function: function.into(),
            file: String::new(),
            line: 0,
        };
        Stack {
            frames: calls.iter().map(frame).collect(),
            labels: Vec::new(),
        }
    }

    #[test]
    fn inlined_calls_share_a_location_and_recursive_ones_do_not() {
        let stack = stack(&[
            (1, "a"),
            (2, "inner"),
            (2, "b"),
            (2, "inner"),
            (2, "b"),
            (3, "c"),
        ]);
        let lengths: Vec<_> = stack.locations().map(<[Frame]>::len).collect();
        assert_eq!(lengths, [1, 2, 2, 1]);
    }

    #[test]
    fn a_difference_has_gains_and_losses_and_nothing_else() {
        let profile = |counts: [u64; 3]| {
            let mut profile = Profile::new(Kind::Block);
            for (address, count) in (1..).zip(counts).filter(|&(_, count)| count > 0) {
                profile.add(
                    stack(&[(address, "f")]),
                    count,
                    Duration::from_nanos(10 * count),
                );
            }
            profile
        };
        let text = profile([3, 2, 0]).since(profile([1, 2, 4])).to_string();
        let entries: Vec<_> = text.lines().filter(|line| line.contains('@')).collect();
        assert_eq!(entries, ["20 2 @ 0x1", "-40 -4 @ 0x3"]);
    }
}
