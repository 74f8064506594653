//! Checks the listings of S3 and Azure Blob before object_store reads them.
//!
//! Its parser takes any XML, even a proxy's HTML page, for a listing of nothing, and ignores `IsTruncated`.

use std::io;

use ::http::{Method, Response};
use async_trait::async_trait;
use futures::TryStreamExt;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};
use quick_xml::Reader;
use quick_xml::events::Event;

const MAX_PAGE_BYTES: usize = 16 << 20;

/// How a service's listings are known.
#[derive(Clone, Copy, Debug)]
pub(super) struct Listings {
    /// In the query of a request for one.
    parameter: &'static str,
    /// The outermost element of the answer.
    root: &'static str,
}

impl Listings {
    pub(super) const S3: Self = Self { parameter: "list-type=2", root: "ListBucketResult" };
    pub(super) const AZURE: Self = Self { parameter: "comp=list", root: "EnumerationResults" };

    fn check(self, page: &[u8]) -> Result<(), &'static str> {
        const FOREIGN: &str = "the answer is not a listing; check the endpoint, and any proxy on the way";
        let mut reader = Reader::from_reader(page);
        let (mut is_inside, mut is_truncated, mut has_token) = (false, false, false);
        loop {
            match (reader.read_event().map_err(|_| FOREIGN)?, is_inside) {
                (Event::Start(root), false) if root.local_name().as_ref() == self.root.as_bytes() => is_inside = true,
                (Event::Start(_) | Event::Empty(_) | Event::Eof, false) => return Err(FOREIGN),
                (Event::Start(field), _) => {
                    let text = reader.read_text(field.name()).map_err(|_| FOREIGN)?;
                    match field.local_name().as_ref() {
                        b"IsTruncated" => is_truncated = text.trim_ascii().eq_ignore_ascii_case(b"true"),
                        b"NextContinuationToken" => has_token = !text.trim_ascii().is_empty(),
                        _ => {}
                    }
                }
                (Event::End(_), _) if is_truncated && !has_token => {
                    return Err("the listing is truncated, and the server gives no token for the rest");
                }
                (Event::End(_), _) => return Ok(()),
                (Event::Eof, _) => return Err("the listing breaks off"),
                _ => {}
            }
        }
    }
}

impl HttpConnector for Listings {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Checking { listings: *self, client: ReqwestConnector::default().connect(options)? }))
    }
}

#[derive(Debug)]
struct Checking {
    listings: Listings,
    client: HttpClient,
}

#[async_trait]
impl HttpService for Checking {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let asks = request.uri().query().is_some_and(|query| query.split('&').any(|it| it == self.listings.parameter));
        let is_listing = asks && request.method() == Method::GET;
        let response = self.client.execute(request).await?;
        if !is_listing || !response.status().is_success() {
            return Ok(response);
        }
        let refuse = |reason: &str| HttpError::new(HttpErrorKind::Decode, io::Error::other(reason.to_owned()));
        let (head, body) = response.into_parts();
        let (mut chunks, mut page) = (body.bytes_stream(), Vec::new());
        while let Some(chunk) = chunks.try_next().await? {
            page.extend_from_slice(&chunk);
            if page.len() > MAX_PAGE_BYTES {
                return Err(refuse("the answer is too large for a page of a listing"));
            }
        }
        self.listings.check(&page).map_err(refuse)?;
        Ok(Response::from_parts(head, page.into()))
    }
}
