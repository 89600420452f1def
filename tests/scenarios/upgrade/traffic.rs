//! Traffic that runs during an upgrade, to catch a moment in which the rules are not in force.

use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use lab::released::site::{SECOND_PORT, Visitors};
use lab::{Agent, Host};

/// Allowed and forbidden traffic to `web1`, which must run the second revision meanwhile.
pub(crate) struct BackgroundTraffic {
    /// Dropping one stops its thread.
    stops: Vec<Sender<()>>,
    threads: Vec<JoinHandle<()>>,
    /// On a port that no rule opens.
    closed: UdpSocket,
}

impl BackgroundTraffic {
    const CLOSED_PORT: u16 = 4000;

    pub(crate) fn start(visitors: &Visitors, web1: &Agent) -> Self {
        let address = web1.host.v4;
        let closed = web1.host.udp(Self::CLOSED_PORT);
        let mut traffic = Self {
            stops: Vec::new(),
            threads: Vec::new(),
            closed,
        };

        let sender = visitors.office.udp(0);
        traffic.repeat(Duration::from_millis(1), move || {
            sender
                .send_to(b"probe", (address, Self::CLOSED_PORT))
                .unwrap();
        });

        let office = visitors.office.clone();
        traffic.repeat(Duration::from_millis(10), move || {
            assert!(
                office.connect(address, SECOND_PORT).is_some(),
                "the web port was closed"
            );
        });

        for visitor in [&visitors.banned, &visitors.scanner] {
            let visitor = visitor.clone();
            traffic.repeat(Duration::from_millis(1), move || {
                let name = visitor.netns.name();
                assert!(
                    !connects_at_once(&visitor, (address, SECOND_PORT).into()),
                    "{name} got in"
                );
            });
        }

        traffic
    }

    fn repeat(&mut self, pause: Duration, step: impl Fn() + Send + 'static) {
        let (stop, stopped) = mpsc::channel();

        self.stops.push(stop);

        self.threads.push(thread::spawn(move || {
            while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                step();
            }
        }));
    }

    /// Stops the traffic, and asserts that every packet got the right verdict.
    pub(crate) fn finish(self) {
        drop(self.stops);

        for thread in self.threads {
            thread.join().expect("a connection got the wrong verdict");
        }

        self.closed.set_nonblocking(true).unwrap();
        assert!(
            self.closed.recv(&mut [0]).is_err(),
            "a packet reached a closed port"
        );
    }
}

/// With a short timeout, so that refused attempts follow each other closely.
fn connects_at_once(visitor: &Host, address: SocketAddr) -> bool {
    visitor
        .netns
        .enter(|| TcpStream::connect_timeout(&address, Duration::from_millis(10)))
        .is_ok()
}
