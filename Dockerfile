FROM python:3.13-slim

COPY requirements.lock /source/
RUN pip install --no-cache-dir --requirement /source/requirements.lock
COPY . /source
RUN pip install --no-cache-dir --no-deps /source

# A new volume at /data starts as a copy of this folder, with its owner.
RUN useradd --create-home modeller \
    && mkdir /data \
    && cp -r /source/notebooks /data/ \
    && chown -R modeller /data
USER modeller
WORKDIR /data

CMD ["thetasweep", "--help"]
