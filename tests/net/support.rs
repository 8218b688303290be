use std::fmt::Debug;
use std::io::{self, ErrorKind, Read, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use std::{env, fs, process, thread};

use gopark::net::{self, TcpListener, TcpStream};
use gopark_testkit::{on_procs, watchdog};

pub const BRIEF: Duration = Duration::from_millis(20);
pub const HOUR: Duration = Duration::from_secs(3600);
/// More than a loopback connection buffers.
pub const FLOOD: usize = 16 << 20;

pub fn listener() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").unwrap()
}

pub fn tcp_pair() -> (TcpStream, TcpStream) {
    let listener = listener();
    let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    (client, listener.accept().unwrap().0)
}

/// Runs `test` as a goroutine on 1, 2 and 8 Ps, and then on a plain thread.
pub fn everywhere(test: fn()) {
    on_procs(test);
    watchdog(test);
}

pub fn after(duration: Duration) -> Option<Instant> {
    Some(Instant::now() + duration)
}

pub fn read_byte(mut reader: impl Read) -> io::Result<u8> {
    let mut byte = [0];
    reader.read_exact(&mut byte).map(|()| byte[0])
}

pub fn write_byte(mut writer: impl Write, byte: u8) {
    writer.write_all(&[byte]).unwrap();
}

/// Bytes that show a shift or a gap.
pub fn pattern(len: usize) -> Vec<u8> {
    let mut bytes = (0..=250).collect::<Vec<u8>>().repeat(len / 251 + 1);
    bytes.truncate(len);
    bytes
}

#[track_caller]
pub fn kind<T: Debug>(result: io::Result<T>) -> ErrorKind {
    result.unwrap_err().kind()
}

#[track_caller]
pub fn assert_closed<T: Debug>(result: io::Result<T>) {
    let error = result.unwrap_err();
    assert!(net::is_closed(&error), "{error:?}");
}

/// Runs `call` on a new thread, and returns once that thread sleeps in the kernel.
#[cfg(target_os = "linux")]
pub fn blocked_thread<T: Send + 'static>(
    call: impl FnOnce() -> T + Send + 'static,
) -> thread::JoinHandle<T> {
    let task = gopark::Chan::new(1);
    let sender = task.clone();
    let thread = thread::spawn(move || {
        sender.send(fs::read_link("/proc/thread-self").unwrap());
        call()
    });
    let stat = PathBuf::from("/proc")
        .join(task.recv().unwrap())
        .join("stat");
    gopark_testkit::wait_until(|| {
        fs::read_to_string(&stat)
            .expect("the call did not block")
            .contains(") S ")
    });
    thread
}

/// Runs `call` on a new thread, and gives it time to block.
#[cfg(not(target_os = "linux"))]
pub fn blocked_thread<T: Send + 'static>(
    call: impl FnOnce() -> T + Send + 'static,
) -> thread::JoinHandle<T> {
    let thread = thread::spawn(call);
    gopark::time::sleep(5 * BRIEF);
    assert!(!thread.is_finished(), "the call did not block");
    thread
}

/// A path for a Unix socket, removed on drop.
pub struct SocketPath(pub PathBuf);

impl SocketPath {
    pub fn new() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let name = format!(
            "gopark-{}-{}",
            process::id(),
            NEXT.fetch_add(1, Ordering::Relaxed)
        );
        let path = env::temp_dir().join(name);
        let _ = fs::remove_file(&path);
        Self(path)
    }
}

impl Drop for SocketPath {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}
