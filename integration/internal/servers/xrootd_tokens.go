package servers

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"
)

const tokenAudience = "pfcfs-test"

// Issuer signs SciTokens for one XRootD server. It is not a server itself: its
// key is put into the SciTokens library's cache, so nothing is ever fetched.
type Issuer struct {
	t   T
	key *rsa.PrivateKey
	url string
}

// NewIssuer makes a signing key. Start the server before asking for tokens.
func NewIssuer(t T) *Issuer {
	t.Helper()
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	check(t, err)
	return &Issuer{t: t, key: key}
}

var encode = base64.RawURLEncoding.EncodeToString

// Token returns a token that may read below dir until expiry.
func (i *Issuer) Token(dir string, expiry time.Time) string {
	i.t.Helper()
	issued := time.Now().Add(-2 * time.Hour).Unix()
	claims := fmt.Sprintf(`{"iss":%q,"sub":"reader","aud":%q,"ver":"scitoken:2.0","scope":%q,"jti":%q,"iat":%d,"nbf":%[5]d,"exp":%d}`,
		i.url, tokenAudience, "read:"+dir, rand.Text(), issued, expiry.Unix())
	signed := encode([]byte(`{"alg":"RS256","typ":"JWT","kid":"test"}`)) + "." + encode([]byte(claims))
	digest := sha256.Sum256([]byte(signed))
	signature, err := rsa.SignPKCS1v15(nil, i.key, crypto.SHA256, digest[:])
	check(i.t, err)
	return signed + "." + encode(signature)
}

// configure makes s trust the issuer, and returns the directives for that.
func (i *Issuer) configure(s *Server) string {
	t := i.t
	t.Helper()
	if plugins, _ := filepath.Glob("/usr/lib*/*/libXrdAccSciTokens-*.so"); len(plugins) == 0 {
		missing(t, "xrootd-scitokens-plugins")
	}
	// Were the library to look for the key after all, it would ask s itself.
	i.url = "https://" + s.Addr
	keys := fmt.Sprintf(`{"jwks":{"keys":[{"kty":"RSA","alg":"RS256","use":"sig","kid":"test","e":"AQAB","n":%q}]},"next_update":%d,"expires":%[2]d}`,
		encode(i.key.N.Bytes()), time.Now().Add(24*time.Hour).Unix())
	dir := filepath.Join(s.Dir, "scitokens")
	check(t, os.MkdirAll(dir, 0o755))
	database := filepath.Join(dir, "scitokens_cpp.sqllite")
	statements := fmt.Sprintf("CREATE TABLE IF NOT EXISTS keycache (issuer text UNIQUE PRIMARY KEY NOT NULL, keys text NOT NULL);"+
		"REPLACE INTO keycache VALUES ('%s', '%s');", i.url, keys)
	if output, err := exec.Command(Need(t, "sqlite3"), database, statements).CombinedOutput(); err != nil {
		t.Fatalf("sqlite3: %v: %s", err, output)
	}
	handOver(t, dir, database)

	issuers := writeFile(t, filepath.Join(s.Dir, "scitokens.cfg"),
		fmt.Sprintf("[Global]\naudience = %s\nonmissing = deny\n[Issuer test]\nissuer = %s\nbase_path = /\n", tokenAudience, i.url))
	return fmt.Sprintf("xrootd.seclib libXrdSec.so\nsec.protocol ztn\nofs.authorize\nofs.authlib libXrdAccSciTokens.so config=%s\n", issuers)
}
