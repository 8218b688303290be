//! Rows that use loopback sockets.

use crate::sum_of;
use gopark::{
    go,
    net::{TcpListener, TcpStream},
};
use gopark_benches::{Job, Report, Stopwatch, http};
use std::{
    io::{self, Read, Write},
    net::Shutdown,
    time::Duration,
};

pub fn echo(job: Job, pause: Option<Duration>) -> Report {
    let (connections, each) = job.split();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut clients = Vec::new();
    for _ in 0..connections {
        clients.push(TcpStream::connect(listener.local_addr().unwrap()).unwrap());
        let (mut server, _) = listener.accept().unwrap();
        go!(move || {
            let mut message = [0; 64];
            while server.read_exact(&mut message).is_ok() {
                server.write_all(&message).unwrap();
            }
        });
    }
    let start = Stopwatch::start();
    let echoed = sum_of(connections, |index| {
        let mut client = &clients[index as usize];
        let (mut reply, mut echoed) = ([0; 64], 0);
        for trip in 0..each {
            let message = [trip as u8; 64];
            client.write_all(&message).unwrap();
            client.read_exact(&mut reply).unwrap();
            echoed += u64::from(reply == message);
            pause.into_iter().for_each(gopark::time::sleep);
        }
        client.shutdown(Shutdown::Both).unwrap();
        echoed
    });
    assert_eq!(echoed, connections * each);
    Report::per_op(start, connections * each)
}

pub fn http() -> ! {
    fn serve(mut stream: TcpStream) -> io::Result<()> {
        let (mut buffer, mut scanner) = (vec![0; http::BUFFER], http::Scanner::default());
        loop {
            let read = stream.read(&mut buffer)?;
            if read == 0 {
                return Ok(());
            }
            for _ in 0..scanner.feed(&buffer[..read]) {
                stream.write_all(http::RESPONSE)?;
            }
        }
    }

    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    println!("{}", listener.local_addr().unwrap());
    loop {
        go!(serve(listener.accept().unwrap().0));
    }
}
