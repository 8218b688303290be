//! Running a test's body in a process of its own.

use std::cell::Cell;
use std::io::Read;
use std::path::PathBuf;
use std::process::{self, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use crate::HANG;

/// Set in a child, to the number of the call within the test that it is to run.
const CALL: &str = "GOPARK_TEST_CHILD";

/// How a child process ended.
#[derive(Debug)]
pub struct Outcome {
    /// Its exit code or signal.
    pub status: ExitStatus,
    /// What it printed, after the test harness's own first lines.
    pub stdout: String,
    /// What it wrote to stderr.
    pub stderr: String,
}

/// Runs `body` in a child process, on its only thread.
///
/// The child runs the current test again from its start. There, earlier calls of this function
/// return a successful and empty outcome, so check outcomes only after the last call.
#[track_caller]
pub fn in_child(body: impl FnOnce()) -> Outcome {
    in_child_with(&[], body)
}

/// As [`in_child`], with these environment variables.
#[track_caller]
pub fn in_child_with(variables: &[(&str, &str)], body: impl FnOnce()) -> Outcome {
    thread_local!(static CALLS: Cell<usize> = const { Cell::new(0) });
    let call = CALLS.replace(CALLS.get() + 1).to_string();
    if let Ok(wanted) = env::var(CALL) {
        if wanted == call {
            run_alone(body);
        }
        return Outcome {
            status: ExitStatus::default(),
            stdout: String::new(),
            stderr: String::new(),
        };
    }

    let test = thread::current()
        .name()
        .expect("a test's thread has its name")
        .to_owned();
    let mut command = Command::new(env::current_exe().expect("the test binary's path"));
    command.args([&test, "--exact", "--nocapture", "--include-ignored"]);
    command
        .env("RUST_BACKTRACE", "0")
        .env(CALL, call)
        .envs(variables.iter().copied());
    let outcome = Outcome::of(&mut command);
    assert!(
        outcome.stdout.contains("running 1 test"),
        "no test is named {test}: {outcome:?}"
    );
    outcome
}

/// Forks, to leave the harness's main thread behind: any thread might end a deadlock.
fn run_alone(body: impl FnOnce()) -> ! {
    // SAFETY: the only other thread is the harness's, which holds no lock that the body needs: it
    // has printed all that it will, and the C library keeps its allocator usable across a fork.
    // The other calls take valid pointers or none.
    unsafe {
        libc::setrlimit(libc::RLIMIT_CORE, &std::mem::zeroed());
        let child = libc::fork();
        assert!(child >= 0, "cannot fork");
        if child == 0 {
            #[cfg(target_os = "linux")]
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            let passed = std::panic::catch_unwind(std::panic::AssertUnwindSafe(body)).is_ok();
            process::exit(if passed { 0 } else { 101 });
        }
        let mut status = 0;
        libc::waitpid(child, &mut status, 0);
        if libc::WIFSIGNALED(status) {
            libc::signal(libc::WTERMSIG(status), libc::SIG_DFL);
            libc::raise(libc::WTERMSIG(status));
        }
        libc::_exit(libc::WEXITSTATUS(status))
    }
}

/// Runs `body` in a child process, where it must pass. For tests that count threads, descriptors
/// or memory.
#[track_caller]
pub fn isolated(body: impl FnOnce()) {
    in_child(body).assert_success();
}

impl Outcome {
    /// Runs a command to its end, and fails if it hangs.
    #[track_caller]
    pub fn of(command: &mut Command) -> Self {
        fn collect(pipe: Option<impl Read + Send + 'static>) -> thread::JoinHandle<String> {
            thread::spawn(move || {
                let mut bytes = Vec::new();
                pipe.expect("it is piped")
                    .read_to_end(&mut bytes)
                    .expect("a pipe can be read");
                String::from_utf8_lossy(&bytes).into_owned()
            })
        }
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = command.spawn().expect("the child starts");
        let (stdout, stderr) = (collect(child.stdout.take()), collect(child.stderr.take()));
        let start = Instant::now();
        while child.try_wait().expect("the child is ours").is_none() && start.elapsed() < HANG {
            thread::sleep(Duration::from_millis(5));
        }
        let hung = start.elapsed() >= HANG && child.kill().is_ok();
        let outcome = Self {
            status: child.wait().expect("the child is ours"),
            stdout: stdout.join().expect("its output"),
            stderr: stderr.join().expect("its output"),
        };
        assert!(!hung, "the child hung: {outcome:#?}");
        outcome
    }

    /// Fails, with the child's output, unless it exited with 0.
    #[track_caller]
    pub fn assert_success(&self) {
        assert!(
            self.status.success(),
            "{}\n{}\n{}",
            self.status,
            self.stdout,
            self.stderr
        );
    }
}

/// The path of an example, as `cargo test` builds it.
#[track_caller]
pub fn example(name: &str) -> PathBuf {
    let test = env::current_exe().expect("the test binary's path");
    let path = test
        .ancestors()
        .nth(2)
        .expect("it is in `deps`")
        .join("examples")
        .join(name);
    assert!(
        path.exists(),
        "{} is missing: run `cargo build --examples` first",
        path.display()
    );
    path
}
