//! `Map` against a `HashMap`, under seeded random operations.

use std::collections::{BTreeMap, HashMap};
use std::hash::{Hash, Hasher};

use fastrand::Rng;
use gopark_sync::{Map, Mutex};
use gopark_testkit::{on_procs, watchdog};

use crate::in_parallel;

/// Keys of one family share a hash, and so a shard. That puts several keys through each of a
/// shard's states even in a short run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub family: u32,
    pub member: u32,
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.family.hash(state);
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Call {
    Load(Key),
    Contains(Key),
    Store(Key, u32),
    Swap(Key, u32),
    LoadOrStore(Key, u32),
    Delete(Key),
    LoadAndDelete(Key),
    CompareAndSwap(Key, u32, u32),
    CompareAndDelete(Key, u32),
    Clear,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reply {
    Nothing,
    Flag(bool),
    Value(Option<u32>),
    Both(u32, bool),
}

pub type Model = BTreeMap<Key, u32>;

impl Call {
    /// Any call but `Clear`. Values are few, so that comparisons often succeed.
    pub fn random(rng: &mut Rng, key: Key) -> Call {
        let (a, b) = (rng.u32(..4), rng.u32(..4));
        match rng.u32(..11) {
            0..3 => Call::Load(key),
            3 => Call::Contains(key),
            4 => Call::Store(key, a),
            5 => Call::Swap(key, a),
            6 => Call::LoadOrStore(key, a),
            7 => Call::Delete(key),
            8 => Call::LoadAndDelete(key),
            9 => Call::CompareAndSwap(key, a, b),
            _ => Call::CompareAndDelete(key, a),
        }
    }

    pub fn on_map(self, map: &Map<Key, u32>) -> Reply {
        match self {
            Call::Load(k) => return Reply::Value(map.load(&k)),
            Call::Contains(k) => return Reply::Flag(map.contains_key(&k)),
            Call::Swap(k, v) => return Reply::Value(map.swap(k, v)),
            Call::LoadOrStore(k, v) => {
                let (value, loaded) = map.load_or_store(k, v);
                return Reply::Both(value, loaded);
            }
            Call::LoadAndDelete(k) => return Reply::Value(map.load_and_delete(&k)),
            Call::CompareAndSwap(k, old, new) => {
                return Reply::Flag(map.compare_and_swap(&k, &old, new));
            }
            Call::CompareAndDelete(k, old) => return Reply::Flag(map.compare_and_delete(&k, &old)),
            Call::Store(k, v) => map.store(k, v),
            Call::Delete(k) => map.delete(&k),
            Call::Clear => map.clear(),
        }
        Reply::Nothing
    }

    pub fn on_model(self, model: &mut Model) -> Reply {
        match self {
            Call::Load(k) => return Reply::Value(model.get(&k).copied()),
            Call::Contains(k) => return Reply::Flag(model.contains_key(&k)),
            Call::Swap(k, v) => return Reply::Value(model.insert(k, v)),
            Call::LoadOrStore(k, v) => {
                let loaded = model.contains_key(&k);
                return Reply::Both(*model.entry(k).or_insert(v), loaded);
            }
            Call::LoadAndDelete(k) => return Reply::Value(model.remove(&k)),
            Call::CompareAndSwap(k, old, new) => {
                let equal = model.get(&k) == Some(&old);
                return Reply::Flag(equal && model.insert(k, new).is_some());
            }
            Call::CompareAndDelete(k, old) => {
                let equal = model.get(&k) == Some(&old);
                return Reply::Flag(equal && model.remove(&k).is_some());
            }
            Call::Store(k, v) => _ = model.insert(k, v),
            Call::Delete(k) => _ = model.remove(&k),
            Call::Clear => model.clear(),
        }
        Reply::Nothing
    }
}

fn contents(map: &Map<Key, u32>) -> Model {
    let mut seen = Model::new();
    map.range(|&key, &value| {
        assert_eq!(seen.insert(key, value), None, "{key:?} was visited twice");
        true
    });
    seen
}

#[test]
fn random_calls_get_the_models_replies() {
    watchdog(|| {
        for seed in 0..60 {
            let mut rng = Rng::with_seed(seed);
            let (families, members) = [(1, 3), (1, 20), (4, 6), (300, 1)][seed as usize % 4];
            let (map, mut model) = (Map::new(), Model::new());
            for step in 0..1500 {
                let key = Key {
                    family: rng.u32(..families),
                    member: rng.u32(..members),
                };
                let call = match rng.u32(..400) {
                    0 => Call::Clear,
                    _ => Call::random(&mut rng, key),
                };
                let place = format_args!("seed {seed}, step {step}: {call:?}");
                assert_eq!(call.on_map(&map), call.on_model(&mut model), "{place}");
                if rng.u32(..[10, 200, 200][seed as usize % 3]) == 0 {
                    assert_eq!(contents(&map), model, "{place}");
                }
            }
            assert_eq!(Model::from_iter(map.iter()), model, "seed {seed}");
        }
    });
}

#[test]
fn goroutines_that_share_shards_agree_with_a_locked_hash_map() {
    on_procs(|| {
        let (map, locked) = (Map::new(), Mutex::new(HashMap::<u32, Model>::new()));
        // Each has keys of its own, so its replies are known whatever the others do to the shards.
        in_parallel(6, |worker| {
            let mut rng = Rng::with_seed(worker.into());
            for step in 0..3000 {
                let key = Key {
                    family: rng.u32(..3),
                    member: worker * 4 + rng.u32(..4),
                };
                let call = Call::random(&mut rng, key);
                let expected = call.on_model(locked.lock().entry(worker).or_default());
                assert_eq!(call.on_map(&map), expected, "{worker}, {step}: {call:?}");
            }
        });
        let expected = Model::from_iter(locked.into_inner().into_values().flatten());
        assert_eq!(contents(&map), expected);
    });
}
