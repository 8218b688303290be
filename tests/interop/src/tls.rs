use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gopark::net::{TcpListener, TcpStream};
use gopark::{go, scope};
use gopark_testkit::on_procs;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned,
};

/// Both sides' settings for a certificate made on the spot, and that certificate.
pub(crate) fn configs() -> (Arc<ServerConfig>, Arc<ClientConfig>, String) {
    let identity = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
    let chain = vec![identity.cert.der().clone()];
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but builds in seconds"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let server = ServerConfig::builder_with_provider(Arc::clone(&provider))
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(chain, key.into());
    let server = Arc::new(server.unwrap());
    let mut roots = RootCertStore::empty();
    roots.add(identity.cert.der().clone()).unwrap();
    let client = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    (server, Arc::new(client), identity.cert.pem())
}

/// Starts an echo server for `clients` connections.
fn echo_server(clients: usize) -> (SocketAddr, Arc<ClientConfig>) {
    let (server, client, _) = configs();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    go!(move || {
        for stream in listener.incoming().take(clients) {
            let session = ServerConnection::new(Arc::clone(&server)).unwrap();
            go!(echo(StreamOwned::new(session, stream.unwrap())));
        }
    });
    (address, client)
}

fn echo(mut tls: StreamOwned<ServerConnection, TcpStream>) -> io::Result<()> {
    let mut buf = [0; 4096];
    while let count @ 1.. = tls.read(&mut buf)? {
        tls.write_all(&buf[..count])?;
    }
    tls.conn.send_close_notify();
    tls.flush()
}

fn connect(
    address: SocketAddr,
    config: &Arc<ClientConfig>,
) -> StreamOwned<ClientConnection, TcpStream> {
    let session = ClientConnection::new(Arc::clone(config), "localhost".try_into().unwrap());
    StreamOwned::new(session.unwrap(), TcpStream::connect(address).unwrap())
}

fn round_trip(tls: &mut (impl Read + Write), sent: &[u8]) {
    let mut received = vec![0; sent.len()];
    tls.write_all(sent).unwrap();
    tls.read_exact(&mut received).unwrap();
    assert!(received == sent);
}

#[test]
fn rustls_echoes_over_our_streams() {
    on_procs(|| {
        let (address, config) = echo_server(8);
        scope(|s| {
            for client in 0..8 {
                let config = &config;
                s.spawn(move || {
                    let mut tls = connect(address, config);
                    for len in [1, 100, 40_000, 7] {
                        round_trip(
                            &mut tls,
                            &(0..len)
                                .map(|n| (n % 251 + client) as u8)
                                .collect::<Vec<_>>(),
                        );
                    }
                    tls.conn.send_close_notify();
                    tls.flush().unwrap();
                    assert_eq!(tls.read(&mut [0]).unwrap(), 0);
                });
            }
        });
    });
}

#[test]
fn a_tls_session_survives_a_deadline() {
    on_procs(|| {
        let (address, config) = echo_server(1);
        let mut tls = connect(address, &config);
        round_trip(&mut tls, b"before");
        tls.sock
            .set_read_deadline(Some(Instant::now() + Duration::from_millis(10)))
            .unwrap();
        assert_eq!(tls.read(&mut [0]).unwrap_err().kind(), ErrorKind::TimedOut);
        tls.sock.set_read_deadline(None).unwrap();
        round_trip(&mut tls, b"after");
    });
}
