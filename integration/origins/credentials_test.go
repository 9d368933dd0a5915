package origins

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"pfcfs/cache/origin"
	"pfcfs/cache/origin/dial"
	"pfcfs/integration/internal/rig"
	"pfcfs/integration/internal/servers"
)

var smallFile = seededBytes(1, 1000)

// smallTree returns a directory that holds /file.
func smallTree(t *testing.T) string {
	dir := servers.TempDir(t)
	putFile(t, dir, "/file", smallFile, conformTime)
	return dir
}

func dialWith(t *testing.T, url string, credentials dial.Credentials) origin.Origin {
	t.Helper()
	return openOrigin(t, dial.Options{Sources: []dial.Source{{URLs: []string{url}, Credentials: credentials}}})
}

func expectSmallFile(t *testing.T, o origin.Origin) {
	t.Helper()
	expectRanges(t, o, "/file", statOrigin(t, o, "/file").Version, smallFile, origin.Range{Length: int64(len(smallFile))})
}

func expectRefusal(t *testing.T, o origin.Origin, cause string) {
	t.Helper()
	if _, err := o.Stat(t.Context(), "/file"); !errors.Is(err, fs.ErrPermission) || !strings.Contains(err.Error(), cause) {
		t.Errorf("got %v, want ErrPermission and %q", err, cause)
	}
}

func secretFile(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "secret")
	rig.Must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func TestATokenIsReadAgainWhenItRotates(t *testing.T) {
	server := servers.Nginx(t, smallTree(t), servers.NginxOptions{Token: "new"})
	file := secretFile(t, "old\n")
	t.Setenv("BEARER_TOKEN", "")
	t.Setenv("BEARER_TOKEN_FILE", file)
	named, discovered := dialWith(t, server.URL, dial.Credentials{TokenFile: file}), dialWith(t, server.URL, dial.Credentials{})
	expectRefusal(t, named, "401")
	expectRefusal(t, discovered, "401")
	rig.Must(t, os.WriteFile(file, []byte("new\n"), 0o600))
	expectSmallFile(t, named)
	expectSmallFile(t, discovered)
	expectRefusal(t, dialWith(t, server.URL, dial.Credentials{Anonymous: true}), "401")
}

func TestBasicAuthentication(t *testing.T) {
	server := servers.Nginx(t, smallTree(t), servers.NginxOptions{User: "me", Password: "p@ss word"})
	expectSmallFile(t, dialWith(t, server.URL, dial.Credentials{User: "me", PasswordFile: secretFile(t, "p@ss word\r\n")}))
	expectSmallFile(t, dialWith(t, "http://me:p%40ss%20word@"+server.Addr, dial.Credentials{}))
	expectRefusal(t, dialWith(t, "http://me:wrong@"+server.Addr, dial.Credentials{}), "401")
}

func TestServerCertificatesAreChecked(t *testing.T) {
	authority, dir := servers.NewAuthority(t), smallTree(t)
	valid := servers.Nginx(t, dir, servers.NginxOptions{TLS: authority.Issue()})
	expired := servers.Nginx(t, dir, servers.NginxOptions{TLS: authority.IssueExpired()})
	expectRefusal(t, dialWith(t, valid.URL, dial.Credentials{}), "unknown authority")
	t.Setenv("X509_CERT_DIR", authority.CADir)
	expectSmallFile(t, dialWith(t, valid.URL, dial.Credentials{}))
	expectRefusal(t, dialWith(t, expired.URL, dial.Credentials{}), "expired")
}

func TestClientCertificates(t *testing.T) {
	authority := servers.NewAuthority(t)
	server := servers.Nginx(t, smallTree(t), servers.NginxOptions{TLS: authority.Issue(), ClientCAFile: authority.CAFile})
	with := func(pair *servers.KeyPair, trusted ...string) dial.Credentials {
		return dial.Credentials{CAFile: authority.CAFile, CertFile: pair.CertFile, KeyFile: pair.KeyFile, TrustedHosts: trusted, Anonymous: true}
	}
	expectSmallFile(t, dialWith(t, server.URL, with(authority.Issue())))
	expectRefusal(t, dialWith(t, server.URL, with(&servers.KeyPair{})), "client certificate is missing")
	expectRefusal(t, dialWith(t, server.URL, with(authority.IssueExpired())), "expired at")

	front := servers.Nginx(t, servers.TempDir(t), servers.NginxOptions{TLS: authority.Issue(), Extra: "return 307 " + server.URL + "$request_uri;"})
	expectRefusal(t, dialWith(t, front.URL, with(authority.Issue())), "client certificate is missing")
	expectSmallFile(t, dialWith(t, front.URL, with(authority.Issue(), server.Addr)))
}

func TestAnX509ProxyIdentifiesItsUserToXRootD(t *testing.T) {
	authority, rules := servers.NewAuthority(t), servers.TempDir(t)
	putFile(t, rules, "/gridmap", []byte("\"/CN=localhost\" reader\n"), conformTime)
	putFile(t, rules, "/authdb", []byte("u reader / lr\n"), conformTime)
	server := servers.XRootD(t, smallTree(t), servers.XRootDOptions{
		HTTP: true, Certificate: authority.Issue(), Authority: authority,
		Config: "ofs.authorize\nacc.authdb " + rules + "/authdb\nhttp.gridmap " + rules + "/gridmap",
	})
	t.Setenv("X509_USER_PROXY", authority.Proxy())
	expectSmallFile(t, dialWith(t, server.URL, dial.Credentials{CAFile: authority.CAFile}))
	expectRefusal(t, dialWith(t, server.URL, dial.Credentials{CAFile: authority.CAFile, Anonymous: true}), "403")
}
