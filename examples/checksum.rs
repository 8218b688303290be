//! Prints what `sha256sum` prints for every regular file under each DIR, sorted by name.
//!
//! ```text
//! cargo run --release --example checksum -- DIR...
//! ```
//!
//! It is a pipeline: one goroutine walks, several hash, and the main one prints. Symbolic links
//! are not followed, except one that is named as a DIR. What cannot be read is reported, and makes
//! the exit status 1 once the rest is done.

use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use gopark::{Chan, Receiver, Runtime, Sender, go, num_procs};
use sha2::{Digest, Sha256};
use walkdir::WalkDir;

const USAGE: &str = "usage: checksum DIR...\nPrints the SHA-256 of every regular file under DIR.";

/// How many files the walk may be ahead of the output. This bounds the memory used.
const WINDOW: usize = 1024;

/// What a shell reports for a program, such as `sha256sum`, that `SIGPIPE` has ended.
const READER_GONE: u8 = 141;

struct Outcome {
    path: PathBuf,
    digest: io::Result<[u8; 32]>,
}

struct Job {
    path: PathBuf,
    reply: Sender<Outcome>,
}

fn main() -> ExitCode {
    let roots = Vec::from_iter(std::env::args_os().skip(1).map(PathBuf::from));
    match roots.first().map(|root| root.as_os_str().as_bytes()) {
        None => return fail(USAGE, 2),
        Some(b"-h" | b"--help") => {
            let printed = writeln!(io::stdout(), "{USAGE}");
            return ExitCode::from(u8::from(printed.is_err()));
        }
        Some(_) => {}
    }
    // SAFETY: no goroutine holds a thread-bound value across a call that may park. In particular,
    // standard output is locked anew for each write.
    let runtime = match unsafe { Runtime::new() } {
        Ok(runtime) => runtime,
        Err(error) => return fail(&format!("checksum: {error}"), 1),
    };
    let printed = runtime.run(|| {
        let (jobs, replies) = (Chan::new(WINDOW), Chan::new(WINDOW));
        go!(walk(roots, jobs.sender(), replies.sender()));
        // More than there are Ps, so that some compute while others wait for the disk.
        for _ in 0..2 * num_procs() {
            go!(hash(jobs.receiver()));
        }
        print(replies.receiver())
    });
    match printed {
        Ok(status) => status,
        Err(error) if error.kind() == ErrorKind::BrokenPipe => ExitCode::from(READER_GONE),
        Err(error) => fail(&format!("checksum: write error: {error}"), 1),
    }
}

/// Gives each file a channel for its outcome. Queueing those channels in the order of the walk
/// keeps the output in that order, whichever hash ends first.
fn walk(roots: Vec<PathBuf>, jobs: Sender<Job>, replies: Sender<Receiver<Outcome>>) {
    let new_reply = || {
        let reply = Chan::new(1);
        replies.send(reply.receiver());
        reply.sender()
    };
    for root in &roots {
        for entry in WalkDir::new(root).sort_by_file_name() {
            match entry {
                Ok(entry) => {
                    if entry.file_type().is_file() || (entry.depth() == 0 && root.is_file()) {
                        let (path, reply) = (entry.into_path(), new_reply());
                        jobs.send(Job { path, reply });
                    }
                }
                Err(error) => {
                    let path = error.path().unwrap_or(root).to_owned();
                    let error = error.into_io_error();
                    let digest = Err(error.unwrap_or_else(|| io::Error::other("a loop of links")));
                    new_reply().send(Outcome { path, digest });
                }
            }
        }
    }
    jobs.close();
    replies.close();
}

fn hash(jobs: Receiver<Job>) {
    let mut buffer = vec![0; 64 << 10];
    for Job { path, reply } in jobs {
        let digest = digest_of(&path, &mut buffer);
        reply.send(Outcome { path, digest });
    }
}

/// Plain blocking reads are fine: if one takes long, other goroutines move to another thread.
fn digest_of(path: &Path, buffer: &mut [u8]) -> io::Result<[u8; 32]> {
    let (mut file, mut hasher) = (File::open(path)?, Sha256::new());
    loop {
        match file.read(buffer) {
            Ok(0) => return Ok(hasher.finalize().into()),
            Ok(length) => hasher.update(&buffer[..length]),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

fn print(replies: Receiver<Receiver<Outcome>>) -> io::Result<ExitCode> {
    let mut out = BufWriter::new(io::stdout());
    let mut status = ExitCode::SUCCESS;
    for Outcome { path, digest } in replies.into_iter().filter_map(|reply| reply.recv()) {
        match digest {
            Ok(digest) => write_line(&mut out, &digest, path.as_os_str().as_bytes())?,
            Err(error) => {
                out.flush()?;
                status = fail(&format!("checksum: {path:?}: {error}"), 1);
            }
        }
    }
    out.flush()?;
    Ok(status)
}

/// As in GNU's format, a line whose name needs escapes begins with a backslash.
fn write_line(out: &mut impl Write, digest: &[u8], name: &[u8]) -> io::Result<()> {
    let escape = |byte: &u8| match byte {
        b'\\' => Some(br"\\"),
        b'\n' => Some(br"\n"),
        b'\r' => Some(br"\r"),
        _ => None,
    };
    if name.iter().any(|byte| escape(byte).is_some()) {
        out.write_all(br"\")?;
    }
    digest
        .iter()
        .try_for_each(|byte| write!(out, "{byte:02x}"))?;
    out.write_all(b"  ")?;
    for byte in name {
        match escape(byte) {
            Some(escaped) => out.write_all(escaped)?,
            None => out.write_all(&[*byte])?,
        }
    }
    out.write_all(b"\n")
}

fn fail(message: &str, status: u8) -> ExitCode {
    // If standard error is gone too, the status is all that is left to tell with.
    let _ = writeln!(io::stderr(), "{message}");
    ExitCode::from(status)
}
