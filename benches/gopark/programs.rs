//! Programs of mixed shape.

use crate::sum_of;
use gopark::{
    Chan,
    context::{self, Context},
    defer, go, select,
    sync::{RwMutex, WaitGroup},
    time::{self, Ticker},
};
use gopark_benches::{Job, Report, Stopwatch, sum_below};
use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

fn xorshift(mut state: u64) -> u64 {
    state ^= state << 13;
    state ^= state >> 7;
    state ^ state << 17
}

fn generate(item: u64) -> Vec<u8> {
    let mut state = item + 1;
    let next_byte = |_| {
        state = xorshift(state);
        state as u8
    };
    (0..256).map(next_byte).collect()
}

fn encode(block: Vec<u8>) -> Vec<u8> {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    let mut text = Vec::with_capacity(2 * block.len());
    for byte in block {
        text.extend([
            DIGITS[usize::from(byte >> 4)],
            DIGITS[usize::from(byte & 15)],
        ]);
    }
    text
}

/// 32-bit FNV-1a.
fn digest(text: Vec<u8>) -> u64 {
    let step = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(16_777_619);
    text.into_iter().fold(2_166_136_261, step).into()
}

fn stage<In, Out>(workers: u64, input: Chan<In>, work: fn(In) -> Out) -> Chan<Out>
where
    In: Send + 'static,
    Out: Send + 'static,
{
    let output = Chan::new(64);
    go!([output] move || {
        sum_of(workers, |_| {
            for item in &input {
                output.send(work(item));
            }
            0
        });
        output.close();
    });
    output
}

pub fn pipeline(job: Job) -> Report {
    let (workers, count) = (job.size.tasks, job.size.ops);
    let expected: u64 = (0..count).map(generate).map(encode).map(digest).sum();
    let start = Stopwatch::start();
    let items = Chan::new(64);
    go!([items] move || {
        (0..count).for_each(|item| items.send(item));
        items.close();
    });
    let hashes = stage(
        workers,
        stage(workers, stage(workers, items, generate), encode),
        digest,
    );
    assert_eq!(hashes.into_iter().sum::<u64>(), expected);
    Report::per_op(start, count)
}

const ROOM_SIZE: u64 = 50;

struct Message {
    number: u64,
    text: String,
}

type Inbox = Chan<Arc<Message>>;

fn hub(joins: Chan<Inbox>, posts: Chan<Arc<Message>>, quit: Chan<()>) {
    let mut inboxes: Vec<Inbox> = Vec::new();
    loop {
        select! {
            recv(joins) -> inbox => inboxes.push(inbox.unwrap()),
            recv(posts) -> post => {
                let post = post.unwrap();
                inboxes.iter().for_each(|inbox| inbox.send(post.clone()));
            }
            recv(quit) -> _ => return inboxes.iter().for_each(|inbox| inbox.close()),
        }
    }
}

/// Returns the sum of the numbers of all the messages that the room's members read.
fn room(each: u64) -> u64 {
    let (joins, posts, quit) = (Chan::new(0), Chan::new(0), Chan::new(0));
    go!(hub(joins.clone(), posts.clone(), quit.clone()));
    let joined = Arc::new(WaitGroup::new());
    joined.add(ROOM_SIZE as isize);
    go!([joined] move || {
        joined.wait();
        sum_of(ROOM_SIZE, |member| {
            for number in 1..=each {
                let text = format!("member {member} says hello");
                posts.send(Arc::new(Message { number, text }));
            }
            0
        });
        quit.close();
    });
    sum_of(ROOM_SIZE, |_| {
        let inbox = Inbox::new(16);
        joins.send(inbox.clone());
        joined.done();
        let read = inbox.into_iter().filter(|post| post.text.starts_with('m'));
        read.map(|post| post.number).sum()
    })
}

pub fn chat(job: Job) -> Report {
    let (rooms, deliveries) = job.split();
    let pairs = ROOM_SIZE * ROOM_SIZE;
    let each = (deliveries / pairs).max(1);
    let start = Stopwatch::start();
    assert_eq!(
        sum_of(rooms, |_| room(each)),
        rooms * pairs * sum_below(each + 1)
    );
    Report::per_op(start, rooms * pairs * each)
}

#[derive(Clone, Copy)]
struct Entry {
    value: u64,
    expires: Instant,
}

struct Request {
    key: u64,
    reply: Chan<u64>,
}

struct Cache {
    entries: RwMutex<HashMap<u64, Entry>>,
    requests: Chan<Request>,
}

impl Cache {
    fn get(&self, ctx: &Context, key: u64) -> Result<u64, context::Error> {
        let cached = self.entries.read().get(&key).copied();
        if let Some(cached) = cached.filter(|cached| time::now() < cached.expires) {
            return Ok(cached.value);
        }
        let (ctx, cancel) = ctx.with_timeout(Duration::from_secs(10));
        defer! { cancel.cancel(); }
        let reply = Chan::new(1);
        self.requests.send(Request {
            key,
            reply: reply.clone(),
        });
        select! {
            recv(reply) -> value => {
                let (value, expires) = (value.unwrap(), time::now() + Duration::from_millis(20));
                self.entries.write().insert(key, Entry { value, expires });
                Ok(value)
            }
            recv(ctx.done()) -> _ => Err(ctx.err().unwrap()),
        }
    }

    fn sweep(&self, ctx: &Context) {
        let ticker = Ticker::new(Duration::from_millis(5));
        loop {
            select! {
                recv(ticker.chan()) -> _ => {
                    let now = time::now();
                    self.entries.write().retain(|_, cached| now < cached.expires);
                }
                recv(ctx.done()) -> _ => return,
            }
        }
    }
}

pub fn cache(job: Job) -> Report {
    let (clients, each) = job.split();
    let (ctx, cancel) = Context::background().with_cancel();
    let cache = Arc::new(Cache {
        entries: RwMutex::new(HashMap::new()),
        requests: Chan::new(64),
    });
    let start = Stopwatch::start();
    go!([cache, ctx] move || cache.sweep(&ctx));
    for _ in 0..4 {
        go!([cache] move || {
            for Request { key, reply } in &cache.requests {
                reply.send(key * key);
            }
        });
    }
    let correct = sum_of(clients, |client| {
        let (mut state, mut correct) = (client + 1, 0);
        for i in 0..each {
            state = xorshift(state);
            let key = if i % 10 == 0 {
                state % 1_000_000
            } else {
                state % 256
            };
            correct += u64::from(cache.get(&ctx, key).unwrap() == key * key);
        }
        correct
    });
    cancel.cancel();
    cache.requests.close();
    assert_eq!(correct, clients * each);
    Report::per_op(start, clients * each)
}
