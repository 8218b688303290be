//! Child processes that cannot hang the harness or outlive their run.

use std::{
    io::{BufRead, BufReader},
    process::{Command, Stdio},
    sync::mpsc::{self, Receiver, RecvTimeoutError},
    time::{Duration, Instant},
};

/// Why a run gave no figure.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The side does not have this row.
    NoSuchRow,
    TimedOut,
    Failed(String),
}

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Failure {
        Failure::Failed(error.into().to_string())
    }
}

/// A running process with a deadline. Dropping it kills the process.
pub struct Child {
    process: std::process::Child,
    lines: Receiver<String>,
    deadline: Instant,
}

impl Child {
    pub fn start(command: &mut Command, timeout: Duration) -> Result<Child, Failure> {
        let mut process = command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn()?;
        let output = BufReader::new(process.stdout.take().expect("it was piped"));
        let (sender, lines) = mpsc::channel();
        // A thread that blocks on the pipe takes no CPU from the run, as polling would.
        std::thread::spawn(move || {
            output
                .lines()
                .map_while(Result::ok)
                .try_for_each(|line| sender.send(line))
        });
        Ok(Child {
            process,
            lines,
            deadline: Instant::now() + timeout,
        })
    }

    /// The next line of output, or `None` once the process has ended well.
    pub fn line(&mut self) -> Result<Option<String>, Failure> {
        match self
            .lines
            .recv_timeout(self.deadline.saturating_duration_since(Instant::now()))
        {
            Ok(line) => Ok(Some(line)),
            Err(RecvTimeoutError::Timeout) => Err(Failure::TimedOut),
            Err(RecvTimeoutError::Disconnected) => match self.process.wait()? {
                status if status.success() => Ok(None),
                status if status.code() == Some(gopark_benches::NO_SUCH_ROW) => {
                    Err(Failure::NoSuchRow)
                }
                status => Err(Failure::Failed(status.to_string())),
            },
        }
    }

    /// All the remaining output, once the process has ended well.
    pub fn output(mut self) -> Result<String, Failure> {
        let mut output = String::new();
        while let Some(line) = self.line()? {
            output += &line;
            output.push('\n');
        }
        Ok(output)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // Both do nothing to a process that was already waited for.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shell(script: &str, timeout: Duration) -> Result<String, Failure> {
        Child::start(Command::new("sh").args(["-c", script]), timeout)?.output()
    }

    #[test]
    fn each_way_of_ending_is_told_apart() {
        let ample = Duration::from_secs(60);
        assert_eq!(shell("echo a; echo b", ample), Ok("a\nb\n".into()));
        assert_eq!(shell("exit 3", ample), Err(Failure::NoSuchRow));
        assert!(matches!(
            shell("echo a; exit 1", ample),
            Err(Failure::Failed(_))
        ));
        assert_eq!(
            shell("exec sleep 600", Duration::from_millis(50)),
            Err(Failure::TimedOut)
        );
    }
}
