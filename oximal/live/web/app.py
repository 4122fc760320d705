"""The routes."""

from __future__ import annotations

import time
from typing import Annotated, Any
from urllib.parse import parse_qs

from fastapi import APIRouter, Depends, FastAPI, Query, Request
from fastapi.responses import HTMLResponse, JSONResponse, PlainTextResponse, RedirectResponse, Response
from fastapi.security import HTTPBearer
from starlette.types import ASGIApp

import oximal
from oximal.errors import OximalError
from oximal.live.health import checks
from oximal.live.service import Service
from oximal.live.store import StoreError
from oximal.live.web import bodies, page
from oximal.live.web.guard import COOKIE_SECONDS, Guard, Token, cookie_name, refusal
from oximal.live.web.metrics import exposition


async def _raw(request: Request) -> bytes:
    return await request.body()


# Bodies are read here and not by FastAPI, so that a refusal names its cause in the service's own words.
Body = Annotated[bytes, Depends(_raw)]


def _takes(schema: dict[str, Any]) -> dict[str, Any]:
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}


def _field(body: bytes, name: str) -> str:
    return parse_qs(body.decode(errors="replace")).get(name, [""])[0].strip()


def make_app(service: Service, token: Token) -> ASGIApp:
    about = "Set-points for a site. Values are SI, and times are ISO 8601 with an offset."
    app = FastAPI(title="Oximal", version=oximal.__version__, description=about, docs_url=None, redoc_url=None)
    # The guard does the checking. This only puts the token into the schema.
    api = APIRouter(prefix="/api/v1", dependencies=[Depends(HTTPBearer(auto_error=False, scheme_name="token"))])
    answers: dict[int | str, dict[str, Any]] = {
        200: {"model": bodies.Setpoints},
        503: {"description": "None are valid."},
    }

    @app.exception_handler(OximalError)
    async def refuse(_: Request, error: OximalError) -> Response:
        return refusal(503 if isinstance(error, StoreError) else 422, str(error))

    def present() -> Response:
        if (decision := service.valid()) is None:
            return refusal(503, "There are no valid set-points. Leave devices to their own rules.")
        return JSONResponse(service.described(decision))

    # These two never wait for a thread or a lock.
    @app.api_route("/healthz", methods=["HEAD"], include_in_schema=False)
    @app.get("/healthz", response_class=PlainTextResponse)
    async def healthz() -> Response:
        """200 while there are valid set-points, and else 503. It needs no token."""
        return PlainTextResponse("ok") if service.valid() else PlainTextResponse("unavailable", 503)

    @api.get("/setpoints", responses=answers)
    async def setpoints() -> Response:
        """What each device should do until `valid_until`."""
        return present()

    @api.post("/measurements", openapi_extra=_takes(bodies.Measurements.model_json_schema()))
    def measurements(body: Body) -> dict[str, int]:
        """Takes all of the readings or none. They are on the disk before the answer."""
        values = bodies.json_object(body, '{"battery.soc": 0.43}')
        service.measure(values, synced=True)
        service.correct()
        return {"taken": len(values)}

    @api.post(
        "/forecasts", openapi_extra=_takes({"type": "object", "additionalProperties": bodies.Steps.model_json_schema()})
    )
    def forecasts(body: Body) -> dict[str, int]:
        """Each replaces all other forecasts of its input over the span that it covers."""
        given = bodies.json_object(body, '{"utility.buy": {"times": [...], "values": [...]}}')
        service.post_forecasts({name: bodies.forecast(service, name, steps) for name, steps in given.items()})
        return {"taken": len(given)}

    @api.post("/replan", responses=answers)
    def replan() -> Response:
        """Replans now, and answers as `setpoints` does."""
        service.replan("request")
        return present()

    @api.post("/mode", openapi_extra=_takes(bodies.Mode.model_json_schema()))
    def mode(body: Body) -> dict[str, str]:
        """Switches between advising and controlling."""
        service.switch(str(bodies.json_object(body, '{"mode": "control"}').get("mode")))
        return {"mode": service.mode}

    @api.get("/plan")
    def plan() -> Response:
        """The last plan, with its schedule."""
        return JSONResponse(bodies.plan_json(own)) if (own := service.plan) else refusal(503, "There is no plan yet.")

    @api.get("/history")
    def history(
        hours: Annotated[float, Query(gt=0, le=24 * 400)] = 24, limit: Annotated[int, Query(gt=0, le=100_000)] = 5000
    ) -> Response:
        """What was measured and commanded: the newest single values, quarter-hour means, and the replans."""
        return JSONResponse(bodies.history_json(service, hours, limit))

    @api.get("/health")
    def health() -> list[dict[str, Any]]:
        """The state of each reading, link and feed."""
        return [check._asdict() for check in checks(service)]

    @app.get("/metrics", response_class=PlainTextResponse)
    def metrics() -> Response:
        """Figures for Prometheus."""
        return Response(exposition(service), media_type="text/plain; version=0.0.4; charset=utf-8")

    app.include_router(api)
    _add_page(app, service, token)
    return Guard(app, token, page.sign_in)


def _add_page(app: FastAPI, service: Service, token: Token) -> None:
    @app.get("/", include_in_schema=False)
    def home() -> Response:
        return HTMLResponse(page.overview(service))

    @app.get("/login", include_in_schema=False)
    def form() -> Response:
        return HTMLResponse(page.sign_in())

    @app.post("/login", include_in_schema=False)
    def login(request: Request, body: Body) -> Response:
        if not token.is_right(_field(body, "token")):
            return HTMLResponse(page.sign_in(wrong=True), 401)
        reply, cookie = RedirectResponse("./", 303), token.cookie(int(time.time()) + COOKIE_SECONDS)
        reply.set_cookie(
            cookie_name(request),
            cookie,
            COOKIE_SECONDS,
            httponly=True,
            samesite="strict",
            secure=request.url.scheme == "https",
        )
        return reply

    @app.post("/mode", include_in_schema=False)
    def switch(body: Body) -> Response:
        service.switch(_field(body, "mode"))
        return RedirectResponse("./", 303)
