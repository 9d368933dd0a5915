package web

import (
	"context"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"net/http"
	"strings"

	"pfcfs/cache/origin"
)

// Grid storage keeps adler32, so asking for it first spares the server a scan.
const wantedDigests = "adler32, crc32c;q=0.9, md5;q=0.8, sha-256;q=0.7, sha-512;q=0.6, sha;q=0.5"

// A server that gave no digest for its first digestTrials files, nor since, is
// asked about one file in digestTrials only.
const digestTrials = 32

var digests = map[string]struct {
	algorithm string
	size      int
}{
	"adler32": {"adler32", 4}, "crc32c": {"crc32c", 4}, "md5": {"md5", 16},
	"sha": {"sha1", 20}, "sha-256": {"sha256", 32}, "sha-512": {"sha512", 64},
}

// Checksum implements [origin.Origin] with Want-Digest (RFC 3230) and
// Want-Repr-Digest (RFC 9530).
func (o *Origin) Checksum(ctx context.Context, path string, version origin.Version) (sum origin.Checksum, err error) {
	if !o.givesDigests.Load() {
		if n := o.digestsWanted.Add(1); n > digestTrials && n%digestTrials != 0 {
			return sum, errors.ErrUnsupported
		}
	}
	req := request{method: http.MethodHead, header: http.Header{"Want-Digest": {wantedDigests}, "Want-Repr-Digest": {"sha-256=5, sha-512=3"}}}
	err = o.ask(ctx, path, req, func(resp *response) error {
		defer resp.discard()
		if resp.StatusCode == http.StatusNotFound || resp.StatusCode == http.StatusServiceUnavailable {
			return resp.refusal()
		}
		var found bool
		sum, found = parseDigest(strings.Join(append(resp.Header.Values("Digest"), resp.Header.Values("Repr-Digest")...), ","))
		switch {
		case !found, resp.StatusCode != http.StatusOK, resp.encoded():
			return errors.ErrUnsupported // a server without checksums may refuse in any way
		case resp.ContentLength >= 0 && resp.ContentLength != version.Size:
			return resp.mismatch("a file of another size")
		}
		o.givesDigests.Store(true)
		return o.checkVersion(ctx, path, version, resp)
	})
	return sum, o.explain(ctx, path, version, err)
}

// parseDigest returns the first usable digest in a header.
func parseDigest(header string) (origin.Checksum, bool) {
	for item := range strings.SplitSeq(header, ",") {
		name, value, _ := strings.Cut(strings.TrimSpace(item), "=")
		digest, known := digests[strings.ToLower(name)]
		if value = strings.Trim(value, ": "); !known || value == "" {
			continue
		}
		// The registry has hex for the 32-bit sums, where leading zeros may be left
		// out, and base64 for the rest. Servers mix them up; the length tells.
		sum, err := hex.DecodeString(value)
		if digest.size == 4 && len(value) < 8 {
			sum, err = hex.DecodeString(strings.Repeat("0", 8-len(value)) + value)
		}
		if err != nil || len(sum) != digest.size {
			sum, err = base64.StdEncoding.DecodeString(value)
		}
		if err == nil && len(sum) == digest.size {
			return origin.Checksum{Algorithm: digest.algorithm, Sum: sum}, true
		}
	}
	return origin.Checksum{}, false
}
