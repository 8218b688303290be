//! Rows that use loopback sockets.

use crate::sum_of;
use gopark_benches::{Job, Report, Stopwatch, http};
use std::{io, time::Duration};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

pub async fn echo(job: Job, pause: Option<Duration>) -> Report {
    let (connections, each) = job.split();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut clients = Vec::new();
    for _ in 0..connections {
        let client = TcpStream::connect(listener.local_addr().unwrap())
            .await
            .unwrap();
        let (mut server, _) = listener.accept().await.unwrap();
        client.set_nodelay(true).unwrap();
        server.set_nodelay(true).unwrap();
        clients.push(client);
        tokio::spawn(async move {
            let mut message = [0; 64];
            while server.read_exact(&mut message).await.is_ok() {
                server.write_all(&message).await.unwrap();
            }
        });
    }
    let start = Stopwatch::start();
    let echoed = sum_of(connections, |_| {
        let mut client = clients.pop().unwrap();
        async move {
            let (mut reply, mut echoed) = ([0; 64], 0);
            for trip in 0..each {
                let message = [trip as u8; 64];
                client.write_all(&message).await.unwrap();
                client.read_exact(&mut reply).await.unwrap();
                echoed += u64::from(reply == message);
                if let Some(pause) = pause {
                    tokio::time::sleep(pause).await;
                }
            }
            echoed
        }
    });
    assert_eq!(echoed.await, connections * each);
    Report::per_op(start, connections * each)
}

pub async fn http() -> ! {
    async fn serve(mut stream: TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let (mut buffer, mut scanner) = (vec![0; http::BUFFER], http::Scanner::default());
        loop {
            let read = stream.read(&mut buffer).await?;
            if read == 0 {
                return Ok(());
            }
            for _ in 0..scanner.feed(&buffer[..read]) {
                stream.write_all(http::RESPONSE).await?;
            }
        }
    }

    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    println!("{}", listener.local_addr().unwrap());
    loop {
        tokio::spawn(serve(listener.accept().await.unwrap().0));
    }
}
