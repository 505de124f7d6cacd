//! BMP: the events do not depend on how TCP cuts the stream, and a lost connection loses no route.

use std::time::{Duration, Instant};

use savnet_feeds::routes::{BmpDecoder, Station};

const STALE_TIME: Duration = Duration::from_secs(86_400);

pub fn check(bytes: &[u8]) {
    let decode_in_chunks = |size: usize| {
        let mut decoder = BmpDecoder::default();
        let batches: Result<Vec<_>, _> =
            bytes.chunks(size).map(|chunk| decoder.push(chunk)).collect();
        batches.map(|batches| batches.concat())
    };
    let events = decode_in_chunks(usize::MAX);
    assert_eq!(events, decode_in_chunks(7));

    let now = Instant::now();
    let mut station = Station::default();
    station.handle_connected(STALE_TIME, now);
    station.handle_events(events.unwrap_or_default(), now).unwrap();
    station.handle_timeout(station.poll_timeout().unwrap());

    let before = route_count(&station);
    station.handle_closed(STALE_TIME, now);
    assert_eq!(route_count(&station), before);
}

fn route_count(station: &Station) -> usize {
    station.routes().map(|routes| routes.iter().count()).sum()
}
