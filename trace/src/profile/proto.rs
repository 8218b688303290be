//! pprof's own format: a gzipped `perftools.profiles.Profile`. The messages here have only the
//! fields that we write.

use std::collections::HashMap;
use std::hash::Hash;
use std::io::Write;
use std::time::{Duration, UNIX_EPOCH};

use flate2::Compression;
use flate2::write::GzEncoder;
use prost::Message;

/// Each string is an index into `strings`, whose first is empty. Ids begin at one.
#[derive(Message)]
struct Profile {
    #[prost(message, repeated, tag = 1)]
    sample_types: Vec<ValueType>,
    #[prost(message, repeated, tag = 2)]
    samples: Vec<Sample>,
    #[prost(message, repeated, tag = 3)]
    mappings: Vec<Mapping>,
    #[prost(message, repeated, tag = 4)]
    locations: Vec<Location>,
    #[prost(message, repeated, tag = 5)]
    functions: Vec<Function>,
    #[prost(string, repeated, tag = 6)]
    strings: Vec<String>,
    #[prost(int64, tag = 9)]
    time_nanos: i64,
    #[prost(int64, tag = 10)]
    duration_nanos: i64,
    #[prost(message, optional, tag = 11)]
    period_type: Option<ValueType>,
    #[prost(int64, tag = 12)]
    period: i64,
}

#[derive(Clone, Copy, Message)]
struct ValueType {
    #[prost(uint64, tag = 1)]
    name: u64,
    #[prost(uint64, tag = 2)]
    unit: u64,
}

#[derive(Message)]
struct Sample {
    #[prost(uint64, repeated, tag = 1)]
    location_ids: Vec<u64>,
    #[prost(int64, repeated, tag = 2)]
    values: Vec<i64>,
    #[prost(message, repeated, tag = 3)]
    labels: Vec<Label>,
}

#[derive(Message)]
struct Label {
    #[prost(uint64, tag = 1)]
    key: u64,
    #[prost(uint64, tag = 2)]
    text: u64,
}

#[derive(Message)]
struct Mapping {
    #[prost(uint64, tag = 1)]
    id: u64,
    #[prost(uint64, tag = 5)]
    file: u64,
    #[prost(bool, tag = 7)]
    has_functions: bool,
    #[prost(bool, tag = 8)]
    has_files: bool,
    #[prost(bool, tag = 9)]
    has_lines: bool,
    #[prost(bool, tag = 10)]
    has_inlined_frames: bool,
}

#[derive(Message)]
struct Location {
    #[prost(uint64, tag = 1)]
    id: u64,
    #[prost(uint64, tag = 2)]
    mapping_id: u64,
    #[prost(uint64, tag = 3)]
    address: u64,
    #[prost(message, repeated, tag = 4)]
    lines: Vec<Line>,
}

#[derive(Message)]
struct Line {
    #[prost(uint64, tag = 1)]
    function_id: u64,
    #[prost(uint32, tag = 2)]
    line: u32,
}

/// It has no system name, or pprof would take `<T as Trait>` for C++ and cut it out.
#[derive(Message)]
struct Function {
    #[prost(uint64, tag = 1)]
    id: u64,
    #[prost(uint64, tag = 2)]
    name: u64,
    #[prost(uint64, tag = 4)]
    file: u64,
}

/// Numbers distinct values from zero, in the order in which they come.
struct Table<T> {
    indexes: HashMap<T, u64>,
    values: Vec<T>,
}

impl<T: Copy + Eq + Hash> Table<T> {
    fn new() -> Self {
        Self {
            indexes: HashMap::new(),
            values: Vec::new(),
        }
    }

    fn index(&mut self, value: T) -> u64 {
        *self.indexes.entry(value).or_insert_with(|| {
            self.values.push(value);
            self.values.len() as u64 - 1
        })
    }
}

impl super::Profile {
    /// The bytes that `go tool pprof` reads. They have every name, so it needs no binary.
    pub fn to_pprof(&self, program: &str) -> Vec<u8> {
        const MAPPING: u64 = 1;
        let (mut strings, mut locations, mut functions) =
            (Table::new(), Table::new(), Table::new());
        strings.index("");
        let types: &[_] = match self.kind.has_delays() {
            true => &[("contentions", "count"), ("delay", "nanoseconds")],
            false => &[(self.kind.name(), "count")],
        };
        let sample_types: Vec<_> = (types.iter())
            .map(|&(name, unit)| ValueType {
                name: strings.index(name),
                unit: strings.index(unit),
            })
            .collect();
        let samples = (self.samples.iter())
            .map(|(stack, values)| Sample {
                location_ids: (stack.locations())
                    .map(|location| locations.index(location) + 1)
                    .collect(),
                values: [values.count, values.nanos][..types.len()].to_vec(),
                labels: (stack.labels.iter())
                    .map(|(key, text)| Label {
                        key: strings.index(key),
                        text: strings.index(text),
                    })
                    .collect(),
            })
            .collect();
        let locations = (locations.values.into_iter().zip(1..))
            .map(|(frames, id)| Location {
                id,
                mapping_id: MAPPING,
                address: frames[0].address,
                lines: (frames.iter())
                    .map(|frame| Line {
                        function_id: functions.index((&frame.function, &frame.file)) + 1,
                        line: frame.line,
                    })
                    .collect(),
            })
            .collect();
        let functions = (functions.values.into_iter().zip(1..))
            .map(|((name, file), id)| Function {
                id,
                name: strings.index(name),
                file: strings.index(file),
            })
            .collect();
        let mapping = Mapping {
            id: MAPPING,
            file: strings.index(program),
            has_functions: true,
            has_files: true,
            has_lines: true,
            has_inlined_frames: true,
        };
        let nanos = |duration: Duration| duration.as_nanos() as i64;
        let profile = Profile {
            period_type: Some(sample_types[0]),
            period: 1,
            sample_types,
            samples,
            mappings: vec![mapping],
            locations,
            functions,
            strings: strings.values.into_iter().map(String::from).collect(),
            time_nanos: self.taken.duration_since(UNIX_EPOCH).map_or(0, nanos),
            duration_nanos: nanos(self.duration),
        };
        let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
        let written = gzip.write_all(&profile.encode_to_vec());
        written
            .and_then(|()| gzip.finish())
            .expect("a Vec takes any bytes")
    }
}
