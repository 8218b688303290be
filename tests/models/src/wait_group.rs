//! `WaitGroup`: every waiter returns after the last `done`, and sees the work of every member.

use std::sync::Arc;

use gopark_runtime::plumbing::model::check;
use gopark_sync::WaitGroup;
use gopark_sync::context::{Cancel, Context};

use crate::support::{Plain, bounds, thread};

#[derive(Default)]
struct Job {
    group: WaitGroup,
    parts: [Plain; 2],
}

impl Job {
    fn with_members(members: isize) -> Arc<Self> {
        let job = Arc::<Self>::default();
        job.group.add(members);
        job
    }

    fn finish(&self, part: usize) {
        self.parts[part].bump();
        self.group.done();
    }

    fn wait(&self) -> [u32; 2] {
        self.group.wait();
        self.parts.each_ref().map(Plain::get)
    }
}

#[test]
fn a_waiter_sees_the_work_of_both_members() {
    check(bounds(3, 2), || {
        let job = Job::with_members(2);
        let members = [0, 1].map(|part| thread(&job, move |job| job.finish(part)));
        assert_eq!(job.wait(), [1, 1]);
        members.into_iter().for_each(|member| member.join());
    });
}

#[test]
fn the_last_done_wakes_both_waiters() {
    check(bounds(3, 2), || {
        let job = Job::with_members(1);
        let waiters = [(); 2].map(|()| thread(&job, |job| job.wait()));
        job.finish(0);
        assert_eq!(waiters.map(|waiter| waiter.join()), [[1, 0]; 2]);
    });
}

#[test]
fn a_group_can_be_reused_as_soon_as_its_wait_returns() {
    check(bounds(3, 2), || {
        let job = Job::with_members(1);
        let first = thread(&job, |job| job.finish(0));
        assert_eq!(job.wait(), [1, 0]);
        job.group.add(1);
        let second = thread(&job, |job| job.finish(1));
        assert_eq!(job.wait(), [1, 1]);
        first.join();
        second.join();
    });
}

#[test]
fn a_wait_that_is_cancelled_as_the_group_ends_leaves_no_unit_behind() {
    check(bounds(2, 1), || {
        let job = Job::with_members(1);
        let (context, cancel) = Context::background().with_cancel();
        let member = thread(&job, |job| job.finish(0));
        let canceller = thread(&cancel, Cancel::cancel);
        if job.group.wait_context(&context).is_ok() {
            assert_eq!(job.parts[0].get(), 1);
        }
        member.join();
        canceller.join();

        job.group.add(1);
        let member = thread(&job, |job| job.finish(1));
        assert_eq!(job.wait(), [1, 1]);
        member.join();
    });
}
