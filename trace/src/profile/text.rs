//! The text that Go serves for `debug=1`.

use std::cmp::Reverse;
use std::fmt;

use super::{Frame, Kind, Profile};

/// The largest entry comes first. Delays are in nanoseconds, which the head calls cycles.
impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            Kind::Goroutine | Kind::GoroutineLeak => {
                let total: i64 = self.samples.values().map(|values| values.count).sum();
                writeln!(f, "{} profile: total {total}", self.kind.name())?;
            }
            Kind::Block => writeln!(f, "--- contention:\ncycles/second=1000000000")?,
            // The values have been scaled already.
            Kind::Mutex => writeln!(f, "--- mutex:\ncycles/second=1000000000\nsampling period=1")?,
        }
        let mut samples: Vec<_> = self.samples.iter().collect();
        samples.sort_by_key(|&(_, values)| Reverse(values));
        for (stack, values) in samples {
            if self.kind.has_delays() {
                write!(f, "{} ", values.nanos)?;
            }
            write!(f, "{} @", values.count)?;
            for location in stack.locations() {
                write!(f, " {:#x}", location[0].address)?;
            }
            writeln!(f)?;
            if !stack.labels.is_empty() {
                // Quoted and escaped, so that no name can pass for a line of the profile.
                let labels = stack.labels.iter();
                let labels: Vec<_> = labels
                    .map(|(key, text)| format!("{key:?}:{text:?}"))
                    .collect();
                writeln!(f, "# labels: {{{}}}", labels.join(", "))?;
            }
            for Frame {
                address,
                function,
                file,
                line,
            } in &stack.frames
            {
                write!(f, "#\t{address:#x}\t{function}")?;
                if !file.is_empty() {
                    write!(f, "\t{file}:{line}")?;
                }
                writeln!(f)?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
