// A service provider on node-saml, with only the settings that it has no default for, and the address for logout.
// Usage: node app.js PORT ISSUER CERTIFICATE
const { createServer } = require("node:http");
const { text } = require("node:stream/consumers");
const { SAML } = require("@node-saml/node-saml");

const [port, idp, idpCert] = process.argv.slice(2);
const issuer = `http://127.0.0.1:${port}`;
const saml = new SAML({ issuer, callbackUrl: `${issuer}/acs`, entryPoint: `${idp}/saml/sso`, logoutUrl: `${idp}/saml/slo`, idpCert });
let last;

createServer(async (request, response) => {
  try {
    if (request.url === "/metadata") {
      response.end(saml.generateServiceProviderMetadata(null, null));
    } else if (request.url === "/login") {
      response.writeHead(302, { Location: await saml.getAuthorizeUrlAsync("", undefined, {}) }).end();
    } else if (request.url === "/logout") {
      response.writeHead(302, { Location: await saml.getLogoutUrlAsync(last, "", {}) }).end();
    } else if (request.url.startsWith("/slo?")) {
      const query = request.url.slice("/slo?".length);
      response.end(JSON.stringify(await saml.validateRedirectAsync(Object.fromEntries(new URLSearchParams(query)), query)));
    } else {
      const { profile } = await saml.validatePostResponseAsync(Object.fromEntries(new URLSearchParams(await text(request))));
      last = profile;
      response.end(JSON.stringify(profile));
    }
  } catch (error) {
    response.writeHead(403).end(String(error));
  }
}).listen(port, "127.0.0.1");
