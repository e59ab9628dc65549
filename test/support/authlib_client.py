"""Signs in with Authlib, and prints what it was told. Arguments: issuer, secret, redirect URI, Access assertion."""

import json
import sys

import requests
from authlib.common.security import generate_token
from authlib.integrations.requests_client import OAuth2Session
from authlib.jose import JsonWebKey, jwt
from authlib.oidc.core import CodeIDToken
from authlib.oidc.discovery import OpenIDProviderMetadata

issuer, secret, redirect_uri, assertion = sys.argv[1:]
metadata = OpenIDProviderMetadata(requests.get(issuer + "/.well-known/openid-configuration").json())
metadata.validate()
keys = JsonWebKey.import_key_set(requests.get(metadata["jwks_uri"]).json())

told = {}
for method in ["client_secret_basic", "client_secret_post"]:
    client = OAuth2Session(
        "photos",
        secret,
        scope="openid email profile unknown",
        redirect_uri=redirect_uri,
        code_challenge_method="S256",
        token_endpoint_auth_method=method,
    )
    verifier, nonce = generate_token(48), generate_token()
    url, state = client.create_authorization_url(metadata["authorization_endpoint"], code_verifier=verifier, nonce=nonce)
    back = requests.get(url, headers={"cf-access-jwt-assertion": assertion}, allow_redirects=False).headers["location"]
    token = client.fetch_token(metadata["token_endpoint"], authorization_response=back, state=state, code_verifier=verifier)
    claims = jwt.decode(
        token["id_token"],
        keys,
        claims_cls=CodeIDToken,
        claims_options={"iss": {"values": [issuer]}},
        claims_params={"nonce": nonce, "client_id": "photos", "access_token": token["access_token"]},
    )
    claims.validate()
    token = client.refresh_token(metadata["token_endpoint"])
    userinfo = client.get(metadata["userinfo_endpoint"]).json()

    def is_active():
        return client.introspect_token(metadata["introspection_endpoint"], token=token["access_token"]).json()["active"]

    before = is_active()
    client.revoke_token(metadata["revocation_endpoint"], token=token["refresh_token"])
    told[method] = [claims["email"], userinfo["preferred_username"], before, is_active()]

print(json.dumps(told))
