//! The control thread: signals, the control socket, metrics and the regular checks.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use super::control::{self, Control};
use super::notify::Notifier;
use super::{Appliance, metrics};

const TICK: Duration = Duration::from_millis(100);
/// The ticks between two signs of life to systemd.
const TICKS_TO_WATCHDOG: u64 = 10;
/// A client that takes longer is cut off.
const PATIENCE: Duration = Duration::from_secs(5);
/// Clients of each kind that are served at once. Others are turned away.
const MOST_CLIENTS: usize = 64;
const MAX_REQUEST: usize = 8192;

pub struct Server {
    listeners: Listeners,
    runtime: Runtime,
}

struct Listeners {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
    control: UnixListener,
    metrics: Option<TcpListener>,
}

/// A client's wish for the metrics page.
type Scrape = oneshot::Sender<String>;

impl Server {
    /// From here on a signal waits for [`Server::serve`], so it cannot leave a port half set up.
    pub fn new(control: &Control, metrics: Option<SocketAddr>) -> Result<Server> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let listen = |address: SocketAddr| {
            runtime
                .block_on(TcpListener::bind(address))
                .with_context(|| format!("cannot serve metrics on {address}"))
        };
        let metrics = metrics.map(listen).transpose()?;
        let _context = runtime.enter();
        let listeners = Listeners {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
            control: UnixListener::from_std(control.listener.try_clone()?)?,
            metrics,
        };
        Ok(Server { listeners, runtime })
    }

    /// Returns when a signal says to stop, or the appliance cannot go on.
    pub fn serve(self, appliance: &mut Appliance) -> Result<()> {
        let Listeners { mut terminate, mut interrupt, mut hangup, control, metrics } =
            self.listeners;
        let (scraper, mut scrapes) = mpsc::channel::<Scrape>(MOST_CLIENTS);
        if let Some(listener) = metrics {
            self.runtime.spawn(accept_scrapes(listener, scraper.clone()));
        }
        let (notifier, places) = (Notifier::new(), Arc::new(Semaphore::new(MOST_CLIENTS)));
        appliance.announce();
        notifier.say("READY=1");
        self.runtime.block_on(async {
            let (mut ticker, mut ticks) = (interval(TICK), 0u64);
            ticker.set_missed_tick_behavior(MissedTickBehavior::Delay);
            loop {
                tokio::select! {
                    _ = terminate.recv() => break,
                    _ = interrupt.recv() => break,
                    _ = hangup.recv() => appliance.reload()?,
                    _ = ticker.tick() => {
                        appliance.tend()?;
                        if ticks.is_multiple_of(TICKS_TO_WATCHDOG) {
                            notifier.say("WATCHDOG=1");
                        }
                        ticks += 1;
                    }
                    Ok((mut client, _)) = control.accept() => {
                        if let Ok(place) = places.clone().try_acquire_owned() {
                            let answer = control::answer(&appliance.status()?.0)?;
                            tokio::spawn(async move {
                                timeout(PATIENCE, client.write_all(&answer)).await.ok();
                                drop(place);
                            });
                        }
                    }
                    Some(scrape) = scrapes.recv() => {
                        let (report, tally) = appliance.status()?;
                        scrape.send(metrics::page(&report, &tally)).ok();
                    }
                }
            }
            notifier.say("STOPPING=1");
            Ok(())
        })
    }
}

async fn accept_scrapes(listener: TcpListener, scraper: mpsc::Sender<Scrape>) {
    let places = Arc::new(Semaphore::new(MOST_CLIENTS));
    loop {
        let Ok((client, _)) = listener.accept().await else {
            sleep(TICK).await;
            continue;
        };
        if let Ok(place) = places.clone().try_acquire_owned() {
            let exchange = timeout(PATIENCE, serve_http(client, scraper.clone()));
            tokio::spawn(async move {
                exchange.await.ok();
                drop(place);
            });
        }
    }
}

/// One request, and then the connection is closed.
async fn serve_http(mut client: TcpStream, scraper: mpsc::Sender<Scrape>) -> Result<()> {
    let mut request = Vec::new();
    while !request.ends_with(b"\n\r\n") && !request.ends_with(b"\n\n") {
        let room = MAX_REQUEST.saturating_sub(request.len()) as u64;
        anyhow::ensure!((&mut client).take(room).read_buf(&mut request).await? > 0);
    }
    let (status, body) = match request.strip_prefix(b"GET /metrics") {
        Some([b' ' | b'?', ..]) => {
            let (scrape, page) = oneshot::channel();
            scraper.send(scrape).await?;
            ("200 OK", page.await?)
        }
        _ => ("404 Not Found", "The metrics are at /metrics.\n".to_owned()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    Ok(client.write_all((head + &body).as_bytes()).await?)
}
