package admin

import (
	"context"
	"io"
	"net/url"
	"strconv"

	"github.com/keyward/keyward/internal/federation/samlidp"
	"github.com/keyward/keyward/internal/rpc"
)

// NextFIDOMetadata is a blob that must be signed under the root that is held.
type NextFIDOMetadata struct {
	Blob string `json:"blob"`
}

// RefreshFIDOMetadata loads the same publisher's next blob.
func (c *Client) RefreshFIDOMetadata(ctx context.Context, in NextFIDOMetadata) (FIDOMetadata, error) {
	return call[FIDOMetadata](ctx, c, route("POST /v1/fido-metadata/editions"), in)
}

// RefreshSAML loads the next edition of a source, and says whether it came over verified TLS.
func (c *Client) RefreshSAML(ctx context.Context, source string, metadata io.Reader, tls bool) (samlidp.Import, error) {
	r := route("POST /v1/saml/sources/{name}/editions", source).with(url.Values{"tls": {strconv.FormatBool(tls)}})
	return rpc.Upload[samlidp.Import](ctx, c.caller, rpc.Request(r), "application/samlmetadata+xml", metadata)
}
