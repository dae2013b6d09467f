//! A proxy for plain HTTP/1.1 on loopback, which lets a test come between a sidecar and a server.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

/// What becomes of a request.
pub enum Fate {
    Passed,
    /// The server carries it out, but its answer is lost.
    Unanswered,
    /// The proxy answers 403 with this body.
    Forbidden(&'static str),
}

type Rule = dyn Fn(&str) -> Fate + Send + Sync;

/// Starts a proxy at `ip` for the server at `url`, and gives its own URL. `rule` sees the whole
/// text of each request before the server does.
pub fn start(ip: IpAddr, url: &str, rule: impl Fn(&str) -> Fate + Send + Sync + 'static) -> String {
    let server = address_of(url);
    let listener = TcpListener::bind((ip, 0)).unwrap();
    let own_url = format!("http://{}", listener.local_addr().unwrap());
    let rule: Arc<Rule> = Arc::new(rule);
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let rule = rule.clone();
            thread::spawn(move || serve(&client, server, &*rule));
        }
    });
    own_url
}

/// Sends a request as it is to the server at `url`, and gives the status of the reply.
pub fn send(url: &str, request: &str) -> u16 {
    let mut server = TcpStream::connect(address_of(url)).unwrap();
    server.write_all(request.as_bytes()).unwrap();
    let mut line = String::new();
    BufReader::new(server).read_line(&mut line).unwrap();
    line.split(' ').nth(1).unwrap().parse().unwrap()
}

fn address_of(url: &str) -> SocketAddr {
    url.strip_prefix("http://").unwrap().parse().unwrap()
}

fn serve(mut client: &TcpStream, server: SocketAddr, rule: &Rule) -> io::Result<()> {
    let server = TcpStream::connect(server)?;
    let is_muted = AtomicBool::new(false);
    thread::scope(|scope| {
        let answers = client.try_clone()?;
        scope.spawn(|| pass_answers(&server, answers, &is_muted));
        let mut requests = BufReader::new(client);
        while let Some(request) = read_request(&mut requests) {
            let fate = rule(&request);
            is_muted.store(matches!(fate, Fate::Unanswered), Ordering::SeqCst);
            drop(match fate {
                Fate::Passed | Fate::Unanswered => (&server).write_all(request.as_bytes()),
                Fate::Forbidden(body) => {
                    let len = body.len();
                    write!(
                        client,
                        "HTTP/1.1 403 Forbidden\r\ncontent-length: {len}\r\n\r\n{body}"
                    )
                }
            });
        }
        server.shutdown(Shutdown::Both)
    })
}

fn pass_answers(mut server: &TcpStream, mut client: TcpStream, is_muted: &AtomicBool) {
    let mut buffer = [0; 4096];
    while let Ok(len @ 1..) = server.read(&mut buffer) {
        if !is_muted.load(Ordering::SeqCst) && client.write_all(&buffer[..len]).is_err() {
            break;
        }
    }
    drop(client.shutdown(Shutdown::Both));
}

fn read_request(reader: &mut impl BufRead) -> Option<String> {
    let mut request = String::new();
    while !request.ends_with("\r\n\r\n") {
        if reader.read_line(&mut request).ok()? == 0 {
            return None;
        }
    }
    let mut lines = request.lines();
    let len = lines.find_map(|line| line.strip_prefix("content-length: "));
    let len = len.map_or(0, |len| len.parse().unwrap());
    reader.take(len).read_to_string(&mut request).ok()?;
    Some(request)
}
