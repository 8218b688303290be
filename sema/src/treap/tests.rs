use std::collections::{BTreeMap, VecDeque};

use super::{Node, Place, Treap, priority};
use crate::table::ROOTS;

type Model = BTreeMap<u64, VecDeque<usize>>;

/// Lists the treap in key order, checking the heap order and the rings on the way.
fn contents(treap: &Treap<usize>) -> Vec<(u64, VecDeque<usize>)> {
    let (mut listed, mut path) = (Vec::new(), Vec::<&Node<usize>>::new());
    let mut cursor = treap.follow(&treap.root);
    loop {
        while let Some(node) = cursor {
            path.push(node);
            cursor = treap.follow(&node.smaller);
        }
        let Some(first) = path.pop() else {
            return listed;
        };
        for child in [&first.smaller, &first.larger] {
            let child = treap.follow(child);
            assert!(child.is_none_or(|child| priority(child.key) < priority(first.key)));
        }
        let (mut queue, mut node) = (VecDeque::new(), first);
        while queue.is_empty() || !std::ptr::eq(node, first) {
            queue.push_back(node.value);
            let next = treap.follow(&node.next).unwrap();
            assert!(std::ptr::eq(treap.follow(&next.previous).unwrap(), node));
            node = next;
        }
        listed.push((first.key, queue));
        cursor = treap.follow(&first.larger);
    }
}

#[test]
fn random_operations_agree_with_a_map_of_queues() {
    for seed in 0..60 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let keys: Vec<u64> = (0..1 + seed).map(|_| rng.u64(..)).collect();
        let nodes: Vec<_> = (0..100)
            .map(|id| Node::new(keys[rng.usize(..keys.len())], id))
            .collect();
        let (mut treap, mut model) = (Treap::new(), Model::new());
        for step in 0..400 {
            let node = &nodes[rng.usize(..nodes.len())];
            let queue = model.entry(node.key).or_default();
            let position = queue.iter().position(|&id| id == node.value);
            match (rng.u8(..6), position) {
                (0, _) => assert_eq!(treap.pop(node.key).map(|n| n.value), queue.pop_front()),
                (1, _) | (_, Some(_)) => {
                    // SAFETY: there is only this treap.
                    assert_eq!(unsafe { treap.remove(node) }, position.is_some());
                    position.and_then(|position| queue.remove(position));
                }
                (2 | 3, None) => {
                    // SAFETY: the node is not queued, and outlives the treap.
                    unsafe { treap.push(node, Place::Front) };
                    queue.push_front(node.value);
                }
                (_, None) => {
                    // SAFETY: as above.
                    unsafe { treap.push(node, Place::Back) };
                    queue.push_back(node.value);
                }
            }
            model.retain(|_, queue| !queue.is_empty());
            let expected = Vec::from_iter(model.clone());
            assert_eq!(contents(&treap), expected, "seed {seed}, step {step}");
            assert_eq!(treap.len(), model.values().map(VecDeque::len).sum());
        }
    }
}

/// Queues a node for each key and then removes them all, and returns comparisons per operation.
fn mean_comparisons(keys: impl Iterator<Item = u64>) -> f64 {
    let nodes: Vec<_> = keys.map(|key| Node::new(key, ())).collect();
    let mut treap = Treap::new();
    for node in &nodes {
        // SAFETY: the node is new, and outlives the treap.
        unsafe { treap.push(node, Place::Back) };
    }
    for index in 0..nodes.len() {
        assert!(treap.pop(nodes[index * 7919 % nodes.len()].key).is_some());
    }
    treap.comparisons.get() as f64 / (2 * nodes.len()) as f64
}

#[test]
fn comparisons_grow_logarithmically_with_addresses_that_share_a_root() {
    // Ascending order would turn an unbalanced tree into a list.
    let colliding = |count: u64| (0..count).map(|i| 0x7f00_0000_1000 + i * 4 * ROOTS as u64);
    for count in [100, 1_000, 10_000] {
        let mean = mean_comparisons(colliding(count));
        let bound = 2.5 * (count as f64).log2();
        assert!(1.0 < mean && mean < bound, "{mean} with {count} addresses");
    }
}

#[test]
fn a_long_queue_adds_no_comparisons() {
    assert!(mean_comparisons((0..10_000).map(|i| i % 2)) <= 1.0);
}
